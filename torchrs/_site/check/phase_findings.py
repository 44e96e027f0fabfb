"""What `check` says of each fault that shows in the carrier phases, and its remedy."""

import math

from torchrs._scene import Scene
from torchrs._site.check.findings import Finding, finding


def misplaced(stripe: int, shift: list[float]) -> Finding:
    way = ", ".join(f"{100 * value:+.1f}" for value in shift)
    message = (
        f"Stripe {stripe} is about {100 * math.hypot(*shift):.1f} cm from where the scene puts it "
        f"({way} cm in x, y, z). "
        "Measure it again, run `torchrs survey`, or declare 'tolerance: {stripe_position_m: ...}'."
    )
    return finding("misplaced_stripe", message, stripe=stripe)


def carrier(scene: Scene, offset_hz: float) -> Finding:
    """A `first_index` of −count / 2 is named where it would move the band by about that `offset_hz`."""
    indices = scene.subcarrier_indices
    spacing = scene.subcarriers.spacing_hz
    mend = "Mend 'carrier_hz', or the subcarriers' indices."
    for first in (-(len(indices) // 2), 0) * (scene.subcarriers.indices is None):
        if abs((first - indices[0]) * spacing - offset_hz) < abs(offset_hz) / 10:
            mend = f"That fits 'first_index: {first}' under 'subcarriers'."
    way = f"{abs(offset_hz) / 1e6:.3g} MHz {'above' if offset_hz > 0 else 'below'}"
    message = f"The columns lie about {way} where the scene puts them. {mend}"
    return finding("carrier", message) | {"offset_hz": float(offset_hz)}


def height(scene: Scene, metres: float) -> Finding:
    message = (
        f"The UE is at a height of about {metres:.3f} m, and the scene says {scene.ue_height_m:g} m. "
        "Mend 'ue_height_m', or declare 'tolerance: {ue_height_m: ...}'."
    )
    return finding("ue_height", message)


def sway(scene: Scene, metres: float) -> Finding:
    message = (
        f"The UE's height moves by about {100 * metres:g} cm around the scene's {scene.ue_height_m} m. "
        f"For a UE that is carried, declare 'tolerance: {{ue_height_m: {metres:g}}}'."
    )
    return finding("ue_height", message)


def stripe_phase(stripe: int, angle: float) -> Finding:
    mend = "Its oscillator may have relocked: run `torchrs calibrate` or `torchrs survey`."
    return finding(
        "stripe_phase", f"Stripe {stripe}'s phase is {angle:+.2f} rad from the others'. {mend}", stripe=stripe
    )


def jitter(angle: float) -> Finding:
    mend = "give 'sync: clock'" if angle >= 1 else f"give 'tolerance: {{stripe_phase_rad: {angle:g}}}'"
    message = (
        f"The stripes' phases disagree by about {angle:g} rad in a way that changes from snapshot to snapshot. "
        f"If they drift, lock their oscillators or {mend}. If they hold still, run `torchrs survey`."
    )
    return finding("stripe_phase", message)


def phase_change(stripes: list[int], angle: float) -> Finding:
    message = (
        f"The phases of stripe {', '.join(map(str, stripes))} change during the file, by up to "
        f"{angle:.1f} rad root mean square. Nothing is misplaced. Give 'sync: frequency' and, for a "
        "drift, 'tolerance: {stripe_phase_drift_rad: ...}', and use `torchrs track`, which learns them."
    )
    return finding("stripe_phase_change", message, **({"stripe": stripes[0]} if len(stripes) == 1 else {}))


def ue_antenna(how: str) -> Finding:
    message = (
        f"The UE's phase {how} round its antenna. Nothing is misplaced. Use an antenna with one phase centre, such as "
        "an upright dipole, or give 'sync: clock'."
    )
    return finding("ue_antenna", message)


def coupled_ports() -> Finding:
    message = (
        "Each array's phase depends alike on the angle of arrival, as from ports that leak into each other. Nothing is "
        "misplaced. Run `torchrs calibrate` at many known positions."
    )
    return finding("uncalibrated", message)


def unexplained() -> Finding:
    message = (
        "The stripes' phases do not fit, and no one known fault explains it. If the stripes' places and phases were "
        "never measured, run `torchrs survey`. Else give 'sync: clock', which uses no phase."
    )
    return finding("unexplained", message)
