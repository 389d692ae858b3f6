"""What the tasks on neurons are made of, and their papers' studies."""
