"""What the data say of the fitted values, from the residuals r and their Jacobian J."""

import numpy as np

from wsld_mpi.grid import Array

# With unit columns, J's own error is about 1e-4, so it cannot show a smaller singular value.
_SINGULAR = 1e-3
_INVOLVED = 0.1  # an unknown's least share in a direction that the data do not see
_MOST_LEVERAGE = 0.9  # a lone observation would otherwise divide its residual by 0
_NO_EFFECT = 1e-5  # on the residuals, of a change by an unknown's own size: round-off, amplified


class Linearized:
    def __init__(
        self, jacobian: Array, residuals: Array, sizes: Array, in_sigmas: bool = False
    ) -> None:
        """`in_sigmas`: each residual is divided by its noise."""
        lengths = np.linalg.norm(jacobian, axis=0)
        self.has_effect = lengths * sizes > _NO_EFFECT
        lengths = np.where(self.has_effect, lengths, np.inf)
        left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
        is_seen = singular > _SINGULAR
        self.is_tied = (np.linalg.norm(right[~is_seen], axis=0) > _INVOLVED) & self.has_effect
        left = left[:, is_seen]
        self._inverse = (right[is_seen].T / singular[is_seen] / lengths[:, None]) @ left.T
        self._leverages = np.minimum((left**2).sum(axis=1), _MOST_LEVERAGE)
        self._residuals, self.sizes, self._least_variance = residuals, sizes, float(in_sigmas)

    def shift(self, residuals: Array) -> Array:
        """The change of the values that would cancel `residuals` best: −J⁺ r."""
        return -self._inverse @ residuals

    @property
    def errors(self) -> Array:
        """The larger of two standard errors, and infinite for what the data cannot fix."""
        variances = np.maximum(*map(np.diag, self._covariances()))
        return np.where(self.has_effect & ~self.is_tied, np.sqrt(variances), np.inf)

    @property
    def correlations(self) -> Array:
        """Of the covariance that is the larger on the whole; 0 where an error is infinite."""
        usual, robust = self._covariances()
        is_known = np.isfinite(self.errors) & (np.diag(usual) > 0) & (np.diag(robust) > 0)
        is_robust = np.prod(np.diag(robust)[is_known] / np.diag(usual)[is_known]) > 1
        covariance = robust if is_robust else usual
        spreads = np.sqrt(np.where(is_known, np.diag(covariance), np.inf))
        return np.where(np.eye(len(spreads)), 1, covariance / spreads / spreads[:, None])

    def _covariances(self) -> tuple[Array, Array]:
        """The usual one, s² (JᵀJ)⁻¹, needs equal noise on all residuals.

        But noise often grows with the signal. HC3 (MacKinnon and White, 1985) allows that, and
        needs more data.
        """
        inverse, residuals = self._inverse, self._residuals
        freedom = max(np.count_nonzero(residuals) - len(inverse), 1)  # 0 is of one that is left out
        variance = max(residuals @ residuals / freedom, self._least_variance)
        scaled = inverse * residuals / (1 - self._leverages)
        return variance * inverse @ inverse.T, scaled @ scaled.T
