"""k_on, the binding free energy and a k_off that allows for returns; see docs/observables.md.

Let ``J`` be the passages per time to a product at the distance ``q``, ``rho`` the density in the
bulk, and ``p`` the population that was last bound. With the pair's diffusion constant ``D`` and its
potential of mean force ``U`` in kT,

    K = p / rho
    1 / k_on = rho / J + integral from q to infinity of exp(U) / (4 pi D r^2)
    k_off = k_on / K

The two terms are resistances in series. The second is that of Smoluchowski and Debye, and it adds
the returns from ``q`` as Northrup, Allison and McCammon (1984) do.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.integrate import trapezoid

from ..kinetics.counting import CountedSums
from ..kinetics.diffusion import FLIGHT_COLUMNS, Diffusion, diffusion_from
from ..study.header import Pair
from ..study.profiles import Bins
from ..study.records import Passages
from ..study.study import Study
from ..views.plain import Finding, Value
from .bulk import NOT_BULK, UNEVEN, Bulk, profile_of, widened
from .estimates import Binding, Estimate
from .mfpts import as_value

# Molecules per nm^3 at 1 M.
_MOLAR = 0.602214076
_PS_PER_SECOND = 1e12
_NORMAL_QUANTILE = 1.96
_QUADRATURE_POINTS = 400
# The density is read from this share of the product's radius outwards.
_BULK_FROM = 0.75
# Beyond the product, forces other than those between charges may be worth this many kT.
_MOST_SHORT_RANGE = 0.15
# The ligand must be free to lie in this share of all directions on the product. Below the second
# share, treating the receptor as a sphere is warned of.
_LEAST_OPEN = 0.5
_WELL_OPEN = 0.85
# A ligand that coasts for more than this share of the product's radius does not diffuse there.
_MOST_OVERSHOOT = 0.15
# A continuum model of the solvent is trusted to this share of its energy.
_MODEL_ERROR = 0.3
# A doubt is warned of if it amounts to this share of a result.
_NOTICEABLE = 0.1
# A given diffusion constant is questioned if it is off the measured one by this factor.
_SUSPECT_FACTOR = 3.0

_FURTHER_OUT = "Run a new study with the product further out, in a larger box if need be."
_CONTINUE = "Continue the run with a larger budget."


def _shell(radii: np.ndarray) -> np.ndarray:
    return 4 * np.pi * radii**2


def _energy(pair: Pair, radii: np.ndarray) -> np.ndarray:
    """Interpolate in ``1 / r``, which is exact for unscreened charges."""
    return np.interp(-1 / radii, -1 / np.array(pair.radii), pair.energies)


def _energy_in_box(pair: Pair, radii: np.ndarray) -> np.ndarray:
    return _energy(pair, radii) + pair.box_curvature * radii**2


def _outer_resistance(pair: Pair, overshoot: float) -> float:
    """Return ``D`` times what the way in from infinity adds to ``1 / k_on``, in 1/nm.

    That includes undoing what the periodic images did to the last stretch inside the product.
    """
    inverses = np.linspace(
        1 / pair.radii[-1], 1 / (pair.product_radius + overshoot), _QUADRATURE_POINTS
    )
    outside = inverses[0] + trapezoid(np.exp(_energy(pair, 1 / inverses)), inverses)
    radii = np.linspace(pair.radii[0], pair.product_radius, _QUADRATURE_POINTS)
    by_images = np.exp(_energy_in_box(pair, radii)) - np.exp(_energy(pair, radii))
    return float(outside - trapezoid(by_images / radii**2, radii)) / (4 * np.pi)


def _without_k_on(estimate: Estimate, why: str, advice: str, is_warning: bool = True) -> Estimate:
    """Say why k_off stays 1/MFPT. Unless the product absorbs, nobody has asked for more."""
    text = (
        f"There is no k_on, since {why}. k_off is one over the MFPT to the product, which is too "
        "high if ligands come back from there."
    )
    finding = Finding("bulk", text, advice, is_warning and bool(estimate.absorbing))
    return replace(estimate, findings=(*estimate.findings, finding))


def _obstacle(pair: Pair) -> tuple[str, str] | None:
    """Return why the system's own forces show that the product is not in the bulk, with advice."""
    where = f"the product at {pair.product_radius:.3g} nm is not in the bulk"
    if pair.is_restrained:
        advice = "Run a new study without that restraint, or with a wall beyond the product."
        return f"{where}: a restraint acts on the ligand there", advice
    if pair.open_share < _LEAST_OPEN:
        share = f"{pair.open_share:.0%}"
        return f"{where}: only {share} of the sphere there is open to the ligand", _FURTHER_OUT
    if pair.short_range_energy > _MOST_SHORT_RANGE:
        return f"{where}: the two molecules still feel each other beyond it", _FURTHER_OUT
    return None


def _bulk_of(pair: Pair, bins: Bins) -> Bulk:
    """Take the bins in the outer part of the product's sphere, and at least two if there are."""
    bins = bins.take(bins.within(pair.radii[0], pair.product_radius))
    outer = np.count_nonzero(bins.centres > _BULK_FROM * pair.product_radius)
    bins = bins.take(slice(-max(outer, 2), None))
    return Bulk(bins, bins.volumes(lambda r: _shell(r) * np.exp(-_energy_in_box(pair, r))))


def _measured_diffusion(study: Study) -> Diffusion | None:
    flights = [batch.array("flights") for batch in study.of_kind(Passages) if batch.task.flies_from]
    return diffusion_from(np.vstack([np.empty((0, FLIGHT_COLUMNS)), *flights]), study.frame_time)


def _constant(bulk: Bulk, sums: CountedSums) -> np.ndarray:
    """Return the binding constant in nm^3."""
    return sums.mfpt * sums.passage_rate / bulk.density(sums)


def _free_energy(constant: np.ndarray, kt: float) -> Value:
    """Turn a binding constant in nm^3, with its bounds, into a free energy at 1 M."""
    value, weakest, strongest = -kt * np.log(_MOLAR * constant)
    return as_value(np.array([value, strongest, weakest]))


def _with_rates(
    binding: Binding, pair: Pair, bulk: Bulk, diffusion: Diffusion, overshoot: float, doubt: float
) -> Binding:
    """Add k_on and k_off. The diffusion constant's error counts by its term's part of 1 / k_on."""
    outer = _outer_resistance(pair, overshoot) / diffusion.constant

    def rates(sums: CountedSums) -> np.ndarray:
        k_on = 1 / (bulk.density(sums) / sums.passage_rate + outer)
        return np.stack([k_on, k_on / _constant(bulk, sums)])

    k_on, k_off = bulk.bins.counting.evaluate(rates).T
    return_chance = float(k_on[0] * outer)
    half_width = _NORMAL_QUANTILE * diffusion.relative_error
    return binding._replace(
        k_on=as_value(widened(k_on * _MOLAR * _PS_PER_SECOND, return_chance * half_width, doubt)),
        k_off=as_value(widened(k_off * _PS_PER_SECOND, return_chance * half_width, doubt)),
        diffusion_constant=as_value(widened(np.full(3, diffusion.constant), half_width)),
        return_chance=return_chance,
    )


def _doubts_about_the_bulk(pair: Pair, unevenness: float) -> Iterator[Finding]:
    affected = "k_on and the binding constant"
    if unevenness > UNEVEN:
        text = (
            f"The free energy still changes by {unevenness:.2g} kT over the last quarter of the "
            f"way to the product. So {affected} can be off by about {unevenness:.0%}, which their "
            "intervals leave out."
        )
        yield Finding("bulk", text, _FURTHER_OUT)
    if pair.open_share < _WELL_OPEN:
        text = (
            f"Only {pair.open_share:.0%} of the product's sphere is open to the ligand. That is "
            f"allowed for in {affected}, but only by a rough average over directions."
        )
        yield Finding("bulk", text, _FURTHER_OUT)
    if pair.modelled_energy:
        error = _MODEL_ERROR * abs(pair.modelled_energy)
        text = (
            f"The two charged molecules are taken to interact by {pair.modelled_energy:.2g} kT on "
            "the product, from a continuum model of the solvent and of the ions in the box. That "
            f"can put {affected} off by about {error:.0%}, which their intervals leave out."
        )
        advice = "Add salt or move the product further out, if that matters to you."
        yield Finding("charges", text, advice, is_warning=error > _NOTICEABLE)


def _doubts_about_the_rates(
    pair: Pair, binding: Binding, mfpt: float, given: float | None, measured: Diffusion | None
) -> Iterator[Finding]:
    text = f"Of the ligands that reach the product, {binding.return_chance:.0%} would bind again."
    yield Finding("returns", text, "Nothing; k_on and k_off allow for them.", is_warning=False)
    if measured is None:
        return
    if given and abs(math.log(given / measured.constant)) > math.log(_SUSPECT_FACTOR):
        text = (
            f"The given diffusion constant is {given:.3g} nm^2/ps, but in the study the pair "
            f"diffuses with {measured.constant:.3g} nm^2/ps."
        )
        yield Finding("diffusion", text, "Check its unit: 1e-5 cm^2/s is 0.001 nm^2/ps.")
    free_share = pair.product_radius**2 / (6 * measured.constant * mfpt)
    if free_share > _NOTICEABLE:
        text = (
            f"Binding is weak: even a free ligand would need {free_share:.0%} of the MFPT to reach "
            "the product. That time counts as bound, so the binding free energy and k_off depend "
            "on where the product lies. k_on does not."
        )
        yield Finding("weak binding", text, "State the product's radius with these two results.")


def _from_bulk(
    study: Study, estimate: Estimate, pair: Pair, bulk: Bulk, given: float | None
) -> Estimate:
    counting = bulk.bins.counting
    doubt = (estimate.rival_mfpt or counting.mfpt) / counting.mfpt
    constant = widened(counting.evaluate(partial(_constant, bulk)), factor=doubt)
    binding = Binding(_free_energy(constant, study.description.kt or math.nan))
    estimate = replace(estimate, binding=binding)
    measured = _measured_diffusion(study)
    diffusion = Diffusion(given, 0.0, math.inf) if given else measured
    if diffusion is None:
        why = "the free trajectories from the product are too few, or too ballistic, to give D"
        advice = "Continue the run, or give the diffusion constant to the analysis."
        return _without_k_on(estimate, why, advice)
    overshoot = measured.overshoot if measured else 0.0
    if overshoot > _MOST_OVERSHOOT * pair.product_radius:
        why = f"the ligand coasts for about {overshoot:.2g} nm, and so does not diffuse back"
        return _without_k_on(estimate, why, "Use the friction of a real solvent.")
    binding = _with_rates(binding, pair, bulk, diffusion, overshoot, doubt)
    findings = _doubts_about_the_rates(pair, binding, counting.mfpt, given, measured)
    return replace(estimate, binding=binding, findings=(*estimate.findings, *findings))


def with_binding(
    study: Study, estimate: Estimate, bins: Bins | None, diffusion_constant: float | None
) -> Estimate:
    """Add what a pair's study says of binding, or why it says nothing, and the pair's profile."""
    pair = study.header.pair
    assert pair is not None
    if bins is not None:
        bins = bins.take(bins.within(0, pair.product_radius))
        estimate = replace(estimate, profile=partial(profile_of, study.header, bins, _shell))
    obstacle = _obstacle(pair)
    if obstacle:
        return _without_k_on(estimate, *obstacle)
    if estimate.counting is None:
        why = "too few passages were counted between these end states"
        return _without_k_on(estimate, why, "See why the MFPT is unchecked.", is_warning=False)
    if study.wall is not None or estimate.round_trips == 0:
        why = "no walker came back from the bulk, so its density is not known beside the site's"
        if study.wall is None:
            return _without_k_on(estimate, why, _CONTINUE)
        advice = "Nothing for k_off, since real ligands come back still more seldom than walkers."
        return _without_k_on(estimate, why, advice, is_warning=False)
    bulk = None if bins is None else _bulk_of(pair, bins)
    # Without a solvent the forces have already shown that the product is in the bulk.
    if bins is None or bulk is None or len(bulk.volumes) < (1 if pair.is_exact else 2):
        advice = (
            "Let the walkers roam until they make round trips, or use four levels in the outer "
            "half of the way."
        )
        return _without_k_on(estimate, "the density in the bulk was not measured", advice)
    unevenness = bulk.unevenness(bulk.bins.centres) if len(bulk.volumes) > 1 else 0.0
    if math.isinf(unevenness):
        return _without_k_on(estimate, "walkers have hardly been in the bulk", _CONTINUE)
    if unevenness > NOT_BULK:
        why = (
            f"the product at {pair.product_radius:.3g} nm is not in the bulk: the free energy "
            f"still changes by {unevenness:.2g} kT over the last quarter of the way"
        )
        return _without_k_on(estimate, why, _FURTHER_OUT)
    estimate = replace(
        estimate,
        profile=partial(profile_of, study.header, bins, _shell, bulk),
        findings=(*estimate.findings, *_doubts_about_the_bulk(pair, unevenness)),
    )
    return _from_bulk(study, estimate, pair, bulk, diffusion_constant)
