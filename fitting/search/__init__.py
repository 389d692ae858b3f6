"""The search for the least-squares optimum: starts, surrogates and Levenberg-Marquardt."""
