"""Fitting a free dipole at every place: the dipole network's steps with no weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rtesi.inverse.dipole_inputs import N_PLACES
from rtesi.training.networks.matrices import (
    Scaled,
    diagonal,
    inner,
    plus_product,
    scaled,
    square,
    summed,
    times,
    top,
)


@dataclass(frozen=True)
class StaticInputs:
    """The inputs that do not change from window to window. docs/training.md describes them."""

    probes: Tensor
    covariances: Tensor
    """(frequencies, patterns ** 2)."""
    fields: Tensor
    next_fields: Tensor
    """The fields along y, z and x, whose products with `fields` are the off-diagonal ones."""
    coordinates: Tensor
    """(4, places): x, y, z and the sum of their squares."""
    towards: Tensor
    """(places, 4): times `coordinates`, the squared distances from a place, up to a constant."""
    positions: Tensor
    """(3, places)"""
    outwards: Tensor
    traits: Tensor
    """(3, places): `log_shares`, `log_gains` and the squared distance from the brain's middle."""
    log_shares: Tensor
    """The logarithm of each place's share of the cortex."""
    log_gains: Tensor
    """The logarithm of the size of each place's field."""
    electrode_cov: Tensor
    """(1, patterns ** 2): the covariance of a noise of 1 on every electrode."""
    to_scalp: Tensor
    """(1, patterns): weights by which a pattern's squares sum to its energy before whitening."""
    energy_weights: Tensor
    """(3, patterns): ones, `to_scalp` and its inverse, for three such sums."""
    setting: Tensor

    @classmethod
    def of(cls, n_examples: int | None, probes: Tensor, *inputs: Tensor) -> Self:
        """Take the static inputs of people with `n_examples` each, or None for one example's."""
        covariances, fields, places, roughness, setting = inputs[0].flatten(-2), *inputs[1:]
        if n_examples:
            covariances, fields, places, roughness = (
                each[:, None] for each in (covariances, fields, places, roughness)
            )
            setting = setting[:, None].expand(-1, n_examples, -1, -1)
        positions, squares, outwards, shares, gains = torch.split(places, [3, 1, 3, 1, 1], -2)
        return cls(
            probes,
            covariances,
            fields,
            _next_axes(fields),
            torch.cat([positions, squares], -2),
            torch.cat([-2 * positions, torch.ones_like(squares)], -2).mT,
            positions,
            outwards,
            torch.cat([shares, gains, squares], -2),
            shares,
            gains,
            diagonal(roughness).view(*roughness.shape[:-1], -1),
            to_scalp := roughness.reciprocal(),
            torch.cat([torch.ones_like(roughness), to_scalp, roughness], -2),
            setting,
        )


@dataclass(frozen=True)
class Regression:
    """The products of one scalp pattern and all places' fields, under the noise's precision."""

    pattern: Tensor
    """(1, patterns)."""
    precision: Tensor
    """(patterns, patterns): the inverse covariance of all that counts as noise."""
    energy: Tensor
    """(1, 1): the pattern with itself."""
    overlaps: Tensor
    """(1, 3 * places): the pattern with the fields along x, y and z."""
    norms: Tensor
    """(1, 3 * places): those fields with themselves."""
    products: Tensor
    """(1, 3 * places): those fields with the ones along y, z and x."""
    at_scalp: Tensor
    """(1, 1): the pattern's energy before whitening."""
    ridge: Tensor
    facts: Scaled

    def without(self, field: Tensor, variance: Tensor, head: StaticInputs) -> Self:
        """Count another source as noise, by a rank-one (Sherman-Morrison) update."""
        left = field @ self.precision
        taken = left / inner(left, field, plus=1 / variance).sqrt()
        of_fields, of_pattern = times(taken, head.fields), inner(taken, self.pattern)
        return replace(
            self,
            precision=plus_product(self.precision, taken.mT, taken, -1),
            energy=plus_product(self.energy, of_pattern, of_pattern, -1).clamp(min=1e-3),
            overlaps=plus_product(self.overlaps, of_pattern, of_fields, -1),
            norms=self.norms - square(of_fields),
            products=self.products - of_fields * _next_axes(of_fields),
        )


@dataclass(frozen=True)
class Fit:
    """A dipole at every place, fitted to the scalp pattern of one waveform."""

    moments: Tensor
    """(3, places)."""
    evidence: Tensor
    """(1, places): the log likelihood under noise of unknown size, up to a factor; 0 at best."""
    occam: Tensor
    """(1, places): the log determinant by which a Bayesian fit pays for its freedom."""
    radial: Tensor
    """(1, places): the moment's radial share."""
    sizes: Tensor
    """(2, places): the log energies of the field and of the moment."""
    strength: Tensor
    """(1, 1): the logarithm of the most energy that any place explains."""
    facts: list[Scaled]

    @classmethod
    def of(cls, sums: Regression, head: StaticInputs) -> Self:
        norms, products, overlaps = (
            each.chunk(3, -1) for each in (sums.norms, sums.products, sums.overlaps)
        )
        gain, energy = (norms[0] + norms[1] + norms[2]).clamp(min=1e-9), sums.energy
        ridges = gain * (sums.ridge + 1 / (1 + energy))
        moments, explained, occam = _solve_3x3(norms, products, overlaps, ridges)
        best, misfits = top(explained) + 1e-4, (energy + 4 - explained).clamp(min=1).log()
        strength, least = best.log(), misfits.amin(-1, keepdim=True)
        facts = [scaled(strength, 1, -3), scaled(least, 1, -3)]
        facts += [scaled(best / energy, 2, -1), scaled(energy.log(), 1, -3)]
        power = summed(square(moments)) + 1e-6
        radial = square(summed(moments * head.outwards)) / power
        sizes = torch.cat([gain / gain.mean(-1, keepdim=True), power / sums.at_scalp], -2) + 0.01
        occam = occam - occam.mean(-1, keepdim=True)
        return cls(moments, least - misfits, occam, radial, sizes.log(), strength, facts)


def _solve_3x3(
    norms: Sequence[Tensor], products: Sequence[Tensor], overlaps: Sequence[Tensor], ridge: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve a ridge regression on three fields at each place, by LDL decomposition.

    `norms` are the fields' xx, yy and zz, `products` their xy, yz and zx, and `overlaps` their
    products with the data. Returns the solutions (3, places), the energy that they explain, and
    the logarithm of the determinant over the ridge's.
    """
    (xx, yy, zz), (xy, yz, zx), (x, y, z) = norms, products, overlaps
    xx = xx + ridge
    y_on_x, z_on_x = xy / xx, zx / xx
    yy, yz = yy + ridge - y_on_x * xy, yz - y_on_x * zx
    z_on_y = yz / yy
    zz = zz + ridge - z_on_x * zx - z_on_y * yz
    y = y - y_on_x * x
    z = z - z_on_x * x - z_on_y * y
    pivots, sides = torch.cat([xx, yy, zz], -2), torch.cat([x, y, z], -2)
    pivots = torch.maximum(pivots, ridge / 2)
    solved = sides / pivots
    x, y, z = solved.chunk(3, -2)
    y = y - z_on_y * z
    x = x - y_on_x * y - z_on_x * z
    return torch.cat([x, y, z], -2), summed(solved * sides), summed((pivots / ridge).log())


def _next_axes(by_axis: Tensor) -> Tensor:
    """Reorder columns from x, y and z to y, z and x."""
    order = torch.tensor([1, 2, 0], device=by_axis.device)
    return torch.unflatten(by_axis, -1, (3, N_PLACES)).index_select(-2, order).flatten(-2)
