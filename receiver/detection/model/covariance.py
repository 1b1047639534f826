"""The covariance Σ = I + Σₖ γₖ·aₖ·aₖᴴ of a few atoms, in units of the noise, and a pass over their sites."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.belief import NO_BELIEF, Belief
from receiver.detection.kernels.woodbury import FIXED, sweep
from receiver.detection.model.residual import Residual

_SINGLE_ENERGY = 1e5  # of a block over its noise, up to which float32 serves

Linear = Callable[[Matrix], Matrix]


class Covariance(NamedTuple):
    """Σ, by Woodbury's identity: nothing here is (rows, rows). A has the atoms as its columns, and Γ = diag(γ)."""

    atoms: Matrix  # (K, rows)
    power: Reals  # (K,): γ, the variance of each atom's site, which may be 0
    mean: Matrix  # (K, columns of F): m, the mean of each site, which is 0 unless its device is in doubt
    ratio: Reals  # (K,): each atom's r, with its own site out of Σ
    cavity: Reals  # (K,): its 1/q, likewise
    channel: Matrix  # (K, columns of F): the mean of its cavity, which is what the block alone says of its channel
    coupling: Matrix  # (K, K): Q = AᴴΣ⁻¹A
    response: Matrix  # (K, columns of F): AᴴW, where W = Σ⁻¹(F - Am)
    residual: Residual
    moved: float  # how far the last pass moved the fit, in units of the objective

    @classmethod
    def of(cls, atoms: Matrix, power: Reals, factor: Matrix, antennas: int) -> "Covariance":
        """For these powers as they are."""
        count, mean = len(atoms), np.zeros((len(atoms), factor.shape[1]), complex)
        return cls.swept(atoms, power, mean, factor, antennas, np.full(count, FIXED), np.ones(count), NO_BELIEF)

    @classmethod
    def swept(
        cls,
        atoms: Matrix,
        power: Reals,
        mean: Matrix,
        factor: Matrix,
        antennas: int,
        owners: Integers,
        chances: Reals,
        belief: Belief,
    ) -> "Covariance":
        """After a pass over these sites. The kernel's `Sites` explains `owners` and `chances`."""
        kind = np.complex64 if np.vdot(factor, factor).real <= _SINGLE_ENERGY else np.complex128
        atoms, power = np.ascontiguousarray(atoms, np.complex64), np.array(power, float)
        factor = np.ascontiguousarray(factor, kind)
        ratio, cavity, channel, q, v, w, moved, traces = sweep(atoms, factor, power, mean, owners, chances, belief)
        return cls(atoms, power, mean, ratio, cavity, channel, q, v, Residual.of(w, antennas, *traces), moved)

    def within(self, project: Linear, lift: Linear = np.asarray, filled: float = 1) -> "Covariance":
        """With the null law measured only where the atoms lie. `project` gives the coordinates of waveforms there.

        Unless that map P is orthonormal, `lift` is Pᴴ. `filled` is the mean eigenvalue of PPᴴ and of its square.
        """
        whole, power = self.residual, self.power[:, None]
        atoms, w = project(self.atoms).astype(complex), project(whole.w.T).T
        mixing = np.diag(self.power) - power * self.coupling * power.T  # Σ⁻¹ = I - A·mixing·Aᴴ
        taken, along, lifted = mixing @ (atoms.conj() @ atoms.T), atoms.conj() @ w, lift(atoms)
        trace = filled * len(w) - float(taken.trace().real)
        squares = filled * len(w) + float((np.sum(taken * taken.T) - 2 * np.vdot(lifted, mixing.T @ lifted)).real)
        through = np.linalg.norm(lift(w.T)) ** 2 - np.vdot(along, mixing @ along).real
        part, share = (
            Residual.of(w, whole.antennas, trace, squares, float(through)),
            filled * len(w) / len(whole.w),
        )
        law = part.mean, part.excess, part.trace / share, part.squares / share, share
        return self._replace(residual=Residual(whole.w, whole.gram, whole.antennas, *law))

    def solve(self, columns: Matrix) -> Matrix:
        """Σ⁻¹ times these columns, from Σ⁻¹ = I - AΓ(I - QΓ)Aᴴ."""
        along, power = self.atoms.conj() @ columns, self.power[:, None]
        return np.asarray(columns - self.atoms.T @ (power * (along - self.coupling @ (power * along))))

    def probe(self, atoms: Matrix, taken: float) -> tuple[Reals, Matrix]:
        """The cavities' variances and means, of atoms that are not in Σ. Places have `taken` a share of W."""
        cavity = (1 + taken) / np.maximum(self.forms(atoms), 1e-30)
        return cavity, (atoms.conj() @ self.residual.w) * cavity[:, None]

    def forms(self, atoms: Matrix) -> Reals:
        """q = aᴴΣ⁻¹a of each of these atoms."""
        return np.asarray((atoms.conj().T * self.solve(atoms.T)).real.sum(axis=0), float)

    def taken(self) -> Matrix:
        """(K, rows): the waveforms t with Σ⁻¹ = I - Σ ttᴴ, which keep their digits beside a strong atom."""
        scaled = self.atoms.T * np.sqrt(self.power)
        return np.linalg.qr(np.vstack([scaled, np.eye(len(self.power))]))[0][: len(scaled)].T

    def inverse(self) -> Matrix:
        """Σ⁻¹, (rows, rows)."""
        return self.solve(np.eye(self.atoms.shape[1], dtype=self.coupling.dtype))
