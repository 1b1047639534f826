"""The covariance Σ = I + Σₖ γₖ·aₖ·aₖᴴ of a few atoms, in units of the noise, and the fit of their powers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.woodbury import fit_powers
from receiver.detection.model.residual import Residual

_SINGLE_ENERGY = 1e5  # of a block over its noise, up to which float32 serves


class Covariance(NamedTuple):
    """Σ, by Woodbury's identity: nothing here is (rows, rows). A has the atoms as its columns, and Γ = diag(γ)."""

    atoms: Matrix  # (K, rows)
    power: Reals  # (K,): γ, which may be 0
    ratio: Reals  # (K,): each atom's r, with the atom itself out of Σ
    coupling: Matrix  # (K, K): Q = AᴴΣ⁻¹A
    response: Matrix  # (K, columns of F): AᴴΣ⁻¹F
    residual: Residual
    gained: float  # by how much fitting the powers lowered the objective

    @classmethod
    def of(cls, atoms: Matrix, power: Reals, factor: Matrix, antennas: int) -> "Covariance":
        """For these powers as they are."""
        return cls.fit(atoms, power, factor, antennas, np.arange(len(atoms)), np.zeros(len(atoms)))

    @classmethod
    def fit(
        cls, atoms: Matrix, start: Reals, factor: Matrix, antennas: int, owners: Integers, bars: Reals
    ) -> "Covariance":
        """Lower f = ln|Σ| + tr(Σ⁻¹FFᴴ) from the powers `start`, by a pass of block coordinate descent.

        Of neighbouring atoms with one owner, one at most has power. An atom has power only while its ratio reaches
        its bar, but one whose bar is 0 keeps the power that it has.
        """
        is_single = np.vdot(factor, factor).real <= _SINGLE_ENERGY
        atoms, power = np.ascontiguousarray(atoms, np.complex64), np.array(start, float)
        factor = np.ascontiguousarray(factor, np.complex64 if is_single else np.complex128)
        q, v, w, ratio, gained, traces = fit_powers(atoms, factor, power, owners, bars)
        return cls(atoms, power, ratio, q, v, Residual.of(w, antennas, *traces), gained)

    def within(self, project: Callable[[Matrix], Matrix]) -> "Covariance":
        """With the null law measured only in a subspace. `project` gives the coordinates of waveforms there."""
        whole, power = self.residual, self.power[:, None]
        atoms, w = project(self.atoms).astype(complex), project(whole.w.T).T
        mixing = np.diag(self.power) - power * self.coupling * power.T  # Σ⁻¹ = I - A·mixing·Aᴴ
        taken, along = mixing @ (atoms.conj() @ atoms.T), atoms.conj() @ w
        trace, through = len(w) - float(taken.trace().real), np.vdot(w, w) - np.vdot(along, mixing @ along)
        squares = 2 * trace - len(w) + float(np.sum(taken * taken.T).real)
        part, share = Residual.of(w, whole.antennas, trace, squares, float(through.real)), len(w) / len(whole.w)
        law = part.mean, part.excess, part.trace / share, part.squares / share, share
        return self._replace(residual=Residual(whole.w, whole.gram, whole.antennas, *law))

    def solve(self, columns: Matrix) -> Matrix:
        """Σ⁻¹ times these columns, from Σ⁻¹ = I - AΓ(I - QΓ)Aᴴ."""
        along, power = self.atoms.conj() @ columns, self.power[:, None]
        return np.asarray(columns - self.atoms.T @ (power * (along - self.coupling @ (power * along))))

    def solved(self, terms: Integers, scales: Reals) -> Matrix:
        """Σ⁻¹a of these terms' atoms, each times its row of `scales`, as (terms, rows). Σ⁻¹A = A(I - ΓQ)."""
        mixing = self.coupling.T[terms] * -self.power.astype(self.coupling.real.dtype)
        mixing[np.arange(len(terms)), terms] += 1
        mixing *= scales
        return np.asarray(mixing @ self.atoms)

    def inverse(self) -> Matrix:
        """Σ⁻¹, (rows, rows), from Σ⁻¹ = I - AΓ(Σ⁻¹A)ᴴ."""
        (terms,) = self.power.nonzero()
        taken = self.atoms[terms].T @ self.solved(terms, self.power[terms, None]).conj()
        return np.asarray(np.eye(len(taken), dtype=taken.dtype) - taken)
