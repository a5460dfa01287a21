"""The default network: a Bayesian scan for dipoles of any orientation, with its judgements learned.

It explains a spectrum by three dipoles in turn. For each, it chooses a waveform, pools the spectrum
along it into one scalp pattern, sums up what counts as noise there, and scans the places. Then it
fits the first two again, given the others. No weight belongs to a place or a channel.
docs/method.md has the idea.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rtesi.inverse.dipole_inputs import N_PROBES, RANK, UNIT
from rtesi.inverse.spectrum import FREQUENCIES
from rtesi.simulation.shapes import ByArea
from rtesi.training.blueprint import Blueprint
from rtesi.training.dipole_examples import NOWHERE, DipoleBatch
from rtesi.training.losses import count_loss, quantile_loss
from rtesi.training.networks.base import Network, Plan, fixed
from rtesi.training.networks.dipole_fit import Fit, Regression, StaticInputs
from rtesi.training.networks.matrices import (
    Mlp,
    columns,
    inner,
    inverse,
    joined,
    plus_product,
    principal,
    scaled,
    square,
    summed,
    times,
    top,
    total,
)

N_DIPOLES, _N_REFITTED = 3, 2

_N_FREQUENCIES = len(FREQUENCIES)
_HIDDEN, _SUMMARY, _CONTEXT = 12, 8, 3 + N_DIPOLES + _N_REFITTED
_COVERAGE, _TO_SOURCE = 0.9, 0.004


@dataclass(frozen=True)
class _Waveform:
    """The waveform that stands out most from the baseline, in what is left of the spectrum."""

    weights: Tensor
    """(1, 2 * frequencies): its cosines and sines, of unit norm."""
    shares: Tensor
    """(1, frequencies): its energy at each frequency."""
    as_noise: Tensor
    """(2 * frequencies, 1): how far each part of the rest of the window counts as noise."""
    facts: Tensor
    """What the later judgements are told of it."""
    surprises: Tensor
    """(frequencies, 1): the logarithm of the best probe's energy."""


@dataclass(frozen=True)
class _Dipole:
    """A dipole that the scan has found."""

    chances: Tensor
    """(1, places): the probability that it lies at each place."""
    centre: Tensor
    radius: Tensor
    presence: Tensor
    """(1, 1): the log odds that it is a source in the brain."""
    strength: Tensor
    moment: Tensor
    """(1, 3): its moment where its course is 1."""
    filter: Tensor
    """(1, patterns): gives its course from a sample."""
    field: Tensor
    """(1, patterns): its field where its course is 1."""
    pattern: Tensor
    """(1, patterns): what is taken out of the spectrum for it, from `field` to what was seen."""


class Dipoles(Network):
    """Finds up to three dipoles in a spectrum, with each one's presence and error radius."""

    plan = Plan(ByArea(2e-4, 30e-4), learning_rate=1e-2, weight_decay=0.01, warm_up=0.03)

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.pairs = fixed(torch.eye(_N_FREQUENCIES).repeat_interleave(2, 0).numpy())
        self.habits = nn.Parameter(torch.zeros(_N_FREQUENCIES, 2))
        self.attend = nn.Conv1d(10 + _CONTEXT, 24, 3, padding=1)
        # Each `shift` and `gain` gives an output its usual value and range before any training.
        rest = 1 + _SUMMARY
        self.weigh = Mlp(48, 24, 1 + rest, shift=[1] + [0] * rest, gain=[2] + [1] * rest)
        n_facts = _CONTEXT + _SUMMARY + 4
        self.distrust = Mlp(n_facts, 16, 4, shift=[-6, -4, 0, -5])
        self.rival = Mlp(5, 12, 1, shift=1.0)
        self.judge = Mlp(n_facts + 6, 32, _HIDDEN + 3, shift=[0] * _HIDDEN + [2, -0.3, 0.5])
        self.read = nn.Parameter(torch.randn(_HIDDEN, 8) / 3)
        self.nudge = nn.Parameter(torch.randn(1, _HIDDEN) / 10)
        self.decide = Mlp(
            n_facts + 6 + 13, 64, 6, shift=[-1, 0, 0, 0.1, 0.1, 0.1], gain=[2, 1, 1, 0.1, 0.1, 0.1]
        )

    def forward(self, *inputs: Tensor) -> Tensor:
        """Return a row for each dipole, with the columns that docs/training.md lists.

        The inputs are the batch's first seven arrays, or the matrices of a single example.
        """
        names = "centre", "radius", "presence", "strength", "moment", "filter", "field"
        rows = [[getattr(dipole, name) for name in names] for dipole in self._find(*inputs)[1]]
        return torch.cat([torch.cat(row, -1) for row in rows], -2)

    def loss(self, batch: DipoleBatch) -> tuple[Tensor, Tensor]:
        *inputs, bumps, truths = self.tensors(batch)
        (greedy_loss, _), (loss, errors) = (
            _loss(each, bumps, truths) for each in self._find(*inputs)
        )
        return loss + 0.3 * greedy_loss, errors

    def validate(self, batch: DipoleBatch, positions: Tensor) -> tuple[Tensor, Tensor]:
        loss, errors = self.loss(batch)
        return loss, errors[errors < 1].cpu()  # the others are background alone

    def _find(self, spectrum: Tensor, *static: Tensor) -> tuple[list[_Dipole], list[_Dipole]]:
        """Return the dipoles as they are found in turn, and after the first are fitted again."""
        head = StaticInputs.of(spectrum.shape[1] if spectrum.ndim > 2 else None, *static)
        turns = torch.eye(N_DIPOLES + _N_REFITTED, device=spectrum.device)[:, None]
        contexts = [columns(head.setting, turn) for turn in turns]
        signals, energies, whole = self._probe(spectrum, head)
        # The window's own noise level is the unit, so that a change of gain changes nothing.
        gain = 2 * RANK / (whole + 1e-7).log().mean(-2, keepdim=True).exp()
        spectrum = left = spectrum * gain.sqrt()
        energies, whole = energies * gain, whole * gain
        greedy: list[_Dipole] = []
        regressions: list[Regression] = []
        courses: list[Tensor] = []
        before: _Dipole | None = None
        surprises: Tensor | None = None
        for context in contexts[:N_DIPOLES]:
            if before:
                courses.append(inner(left, before.filter))
                left = plus_product(left, courses[-1], before.pattern, -1)
                signals, energies, whole = self._probe(left, head)
            waveform = self._choose(signals, energies, whole, surprises, context)
            regressions.append(self._regress(spectrum, waveform, greedy, courses, head, context))
            surprises = surprises if before else waveform.surprises
            greedy.append(before := self._place(regressions[-1], head, context, before))

        found = greedy.copy()
        for which, context in enumerate(contexts[N_DIPOLES:]):
            sums, before = regressions[which], found[which]
            for other in (each for each in found if each is not before):
                leaked = inner(sums.pattern, other.filter)
                leak = inner(leaked, leaked, plus=0.1)
                facts = [
                    leak.log(),
                    other.presence,
                    other.strength,
                    before.presence,
                    before.strength,
                ]
                variance = self.rival(scaled(torch.cat(facts, -1), 1 / 4)).clamp(max=4).exp() * leak
                variance = inner(variance, other.presence.sigmoid(), plus=1e-6)
                sums = sums.without(other.field, variance, head)
            found[which] = self._place(sums, head, context, before)
        return greedy, found

    def _probe(self, spectrum: Tensor, head: StaticInputs) -> tuple[Tensor, Tensor, Tensor]:
        """Return the filters' signals (2 * frequencies, 3 * probes + patterns), each probe's energy
        (frequencies, probes), and the whole whitened energy (frequencies, 1).
        """
        if spectrum.ndim == 2:  # products of one row are faster, as they do not repack the probes
            signals = (spectrum.view(-1, 2, 1, RANK) @ head.probes[:, None]).flatten(0, 2)
        else:
            paired = torch.unflatten(spectrum, 2, (-1, 2)).transpose(1, 2).flatten(2, 3)
            signals = (
                torch.unflatten(paired @ head.probes, 2, (-1, 2)).transpose(1, 2).flatten(2, 3)
            )
        energies = torch.unflatten(square(signals), -2, (-1, 2)).sum(-2)
        x, y, z, whole = torch.split(energies, [N_PROBES] * 3 + [RANK], -1)
        return signals, x + y + z, total(whole)

    def _choose(
        self,
        signals: Tensor,
        energies: Tensor,
        whole: Tensor,
        earlier: Tensor | None,
        context: Tensor,
    ) -> _Waveform:
        """Weight the frequencies, and take the best probes' principal waveform under those weights.

        `earlier` has the surprises before any dipole was taken out.
        """
        logs = torch.cat([top(energies), energies.mean(-1, keepdim=True), whole / 8], -1)
        logs = (logs + 0.1).log() - 2.5
        surprises, tops = logs[..., :1], logs.amax(-2, keepdim=True)
        behind = surprises - tops[..., :1]
        before = surprises if earlier is None else earlier
        facts = columns(logs, behind, before, tops, self.habits, context).mT
        hidden = self.attend(facts.reshape(-1, *facts.shape[-2:])).relu()
        hidden = hidden.view(*facts.shape[:-2], -1, _N_FREQUENCIES).mT
        outputs = self.weigh(columns(hidden, hidden.mean(-2, keepdim=True)))
        attention, as_noise, summary = outputs.split([1, 1, _SUMMARY], -1)
        attention = (attention + 3 * behind).sigmoid() + 1e-4

        pooled = square(attention).mT @ energies
        picks = (pooled / (top(pooled).clamp(min=1e-9) / 8)).softmax(-1).detach()
        attention, as_noise = (self.pairs @ torch.cat([attention, as_noise.exp()], -1)).chunk(2, -1)
        # Each probe has three filters. The whitening ones after them have no say.
        picks = columns(picks, picks, picks, picks.new_tensor([[0] * RANK]))
        gram = inner(signals * picks, signals) * inner(attention, attention)
        weights = principal(gram) * attention.mT
        weights = weights / inner(weights, weights).clamp(min=1e-20).sqrt()
        shares = square(weights) @ self.pairs
        return _Waveform(weights, shares, as_noise, shares @ summary, surprises)

    def _regress(
        self,
        spectrum: Tensor,
        waveform: _Waveform,
        found: list[_Dipole],
        courses: list[Tensor],
        head: StaticInputs,
        context: Tensor,
    ) -> Regression:
        """Pool the spectrum along the waveform, and set up its regression on every place's fields.

        The noise is the baseline's at its frequencies, the head model's error, the rest of this
        window, and the dipoles `found` before, with their `courses`.
        """
        pattern = waveform.weights @ spectrum
        squares = square(pattern)
        at_scalp = inner(squares, head.to_scalp, plus=1e-3)
        floors = squares.new_tensor([[1e-2, 1e-2 + 1e-3, 1e-2]])
        sums = inner(squares, head.energy_weights, plus=floors)
        logs = torch.cat([sums, inner(waveform.shares, waveform.shares, plus=1e-2)], -1).log()
        facts = joined(waveform.facts, scaled(logs, 1 / 2, -2))
        factors = self.distrust(joined(context, facts)).exp()
        head_error, own_noise, rivalry, ridge = factors.chunk(4, -1)

        rows = plus_product(spectrum, waveform.weights.mT, pattern, -1)
        weights = own_noise * waveform.as_noise
        if found:
            leaks = square(waveform.weights @ torch.cat(courses, -1)).mT
            rows = torch.cat([rows, *(dipole.pattern for dipole in found)], -2)
            weights = torch.cat([weights, rivalry * (leaks + 0.1)], -2)
        noise_cov = times(waveform.shares, head.covariances)
        noise_cov = plus_product(noise_cov, head_error * at_scalp, head.electrode_cov)
        noise_cov = noise_cov.view(*rows.shape[:-2], RANK, RANK)
        precision = inverse(plus_product(noise_cov, (rows * weights).mT, rows))

        weighted = times(precision, head.fields)
        return Regression(
            pattern,
            precision,
            energy=inner(pattern @ precision, pattern, plus=1e-3),
            overlaps=pattern @ weighted,
            norms=summed(weighted * head.fields),
            products=summed(weighted * head.next_fields),
            at_scalp=at_scalp,
            ridge=ridge + 3e-4,
            facts=facts,
        )

    def _place(
        self, sums: Regression, head: StaticInputs, context: Tensor, before: _Dipole | None
    ) -> _Dipole:
        """Weigh each place's evidence with learned priors, and decide where the dipole is.

        `before` is the dipole that was found before this one, or this one's earlier fit.
        """
        fit = Fit.of(sums, head)
        earlier = [before.strength, before.presence] if before else [fit.strength, fit.strength]
        facts = joined(context, sums.facts, *fit.facts, *(scaled(e, 1 / 4, -1) for e in earlier))
        bias, sharpness, thrift, reach = self.judge(facts).split([_HIDDEN, 1, 1, 1], -1)
        sharpness, traits = sharpness.exp(), head.traits.expand_as(fit.moments)
        evidence = plus_product(bias.new_tensor([[0]]), sharpness, fit.evidence, 1 / 8).tanh()
        features = torch.cat([evidence, fit.occam, fit.radial, fit.sizes, traits], -2)
        hidden = plus_product(bias.mT, self.read, features).relu()
        prior = plus_product(head.log_shares, self.nudge, hidden)
        logits = plus_product(plus_product(prior, sharpness, fit.evidence), thrift, fit.occam)
        chances = logits.softmax(-1)

        # The centre is the mean around the likeliest place, and not between two rival places.
        away = (4 * logits).softmax(-1).detach() @ head.towards @ head.coordinates
        near = plus_product(logits, reach.exp(), away, -1).softmax(-1)
        centre = inner(near, head.positions)
        distance, (x, y_and_z) = inner(centre, centre), torch.split(centre, [1, 2], -1)
        spread = inner(near @ head.towards, inner(chances, head.coordinates), plus=distance)
        spread = (spread.clamp(min=0) + 0.01).log()
        where = [square(x), y_and_z, distance, inner(near, features)]
        decisions = self.decide(joined(facts, scaled(spread, 1 / 2, 1), *where))
        presence, doubt, misfit, shift = decisions.split([1, 1, 1, 3], -1)

        moments = fit.moments * near
        field = inner(moments.view(*near.shape[:-1], -1), head.fields)
        weighted = field @ sums.precision
        overlap = inner(weighted, sums.pattern, plus=1e-6)
        scale = overlap / inner(weighted, field, plus=1e-6)
        field = field * scale
        return _Dipole(
            chances,
            # A mean over places lies too deep, the more so the less certain it is.
            centre=centre + shift * inner(near, head.outwards),
            radius=1.2 * NOWHERE / UNIT * (doubt + spread.detach() / 2).sigmoid(),
            presence=presence,
            strength=fit.strength,
            moment=inner((-head.log_gains).exp(), moments) * scale,
            filter=weighted / (overlap + 1e-3),
            field=field,
            pattern=plus_product(field, misfit.sigmoid(), sums.pattern - field),
        )


def _loss(found: list[_Dipole], bumps: Tensor, truths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the dipoles' loss, and the likeliest one's error in metres."""
    chances, centres, radii, presence = (
        torch.cat([getattr(dipole, name) for dipole in found], -2)
        for name in ("chances", "centre", "radius", "presence")
    )
    expected = (presence.sigmoid() * chances).sum(-2)
    offsets = centres[..., None, :] - truths[..., None, :, :]
    # The peak is at the nearest source, about this far from the centre.
    gaps = (square(offsets).sum(-1) + (_TO_SOURCE / UNIT) ** 2).sqrt().amin(-1)
    errors, presence = gaps.clamp(max=NOWHERE / UNIT), presence[..., 0].detach()
    distance_loss = (presence.sigmoid() * errors).sum(-1).mean()
    doubt_loss = quantile_loss(radii[..., 0], errors.detach(), presence.softmax(-1), _COVERAGE)
    loss = count_loss(expected, bumps) + 6 * distance_loss + 4 * doubt_loss
    return loss, UNIT * gaps.detach().gather(-1, presence.argmax(-1, keepdim=True))
