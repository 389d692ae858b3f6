"""SciPy's least squares on an opsin that CasADi simulates, compiled to C.

It takes one RK4 step a sample, which is its quickest but bars rates over 18 per ms.
"""

import casadi as ca
import numpy as np
import peers
from descent import bounded


class CasadiPeer:
    """Residuals and their Jacobian, for logarithms of the parameters."""

    ftol = 1e-5  # below this it only creeps along plateaus

    def __init__(self, model, recordings, folder):
        own = np.array(list(model.values().values()))
        self.logarithmic = np.ones(len(own), dtype=bool)
        reach = [
            model.bounds.get(k, (abs(v) / 1e5, abs(v) * 1e5)) for k, v in model.values().items()
        ]
        self.bounds = np.log(reach).T
        z, residuals, slopes = ca.MX.sym("z", len(own)), [], []
        values = np.sign(own) * ca.exp(z)
        for r in recordings:
            shape, u = (
                (getattr(peers, model.name), len(own), len(r), r.stimulus.dt),
                r.stimulus.input,
            )
            residuals.append(peers.casadi_trajectory(*shape, 1)(values, u[None]).T - r.output)
            slopes.append(peers.casadi_sensitivities(*shape)(values, u[None]))
        jacobian = (ca.horzcat(*slopes) * ca.repmat(values, 1, sum(map(len, recordings)))).T
        self.z = np.zeros(len(own))
        self._residual, self._jacobian = (
            peers.on_arrays(peers.in_c(ca.Function(name, [z], [value]), folder), self.z)
            for name, value in (("r", ca.vertcat(*residuals)), ("j", jacobian))
        )

    def residual(self, z):
        self.z[:] = z.clip(*self.bounds)
        return bounded(self._residual()[0])

    def jacobian(self, z):
        self.z[:] = z.clip(*self.bounds)
        return bounded(self._jacobian()[0]).reshape(len(z), -1).T
