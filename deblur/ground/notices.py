"""What a user is told, as values: a kind and its facts.

A remedy names options as ``<name>`` or ``<name=value>``. Each front end spells those its own way:
as an argument, a flag or a control.
"""

import re
from collections.abc import Callable, Iterable
from enum import Enum, unique
from functools import partial

Spelling = Callable[[str, str | None], str]
"""From an option's name, and a value if there is one, to how a user sets it."""

_OPTION = re.compile(r"<([\w{}]+)(?:=([^>]+))?>")
_WAYS_TO_HELP = (
    "try <region> on a part with clear edges, <kernel=light:x=,y=,size=> on a streak of light, "
    "or <force=True>"
)


@unique
class Kind(Enum):
    """Each value is the cause and the remedy, with the facts' names in braces."""

    # Warnings of the input and the options.
    CHANNELS_GUESSED = (
        "shape {shape} is taken for (H, W, C) with {channels} channels; for a stack of planes pass "
        "<channel_axis=None>, or a 3-D kernel"
    )
    LABEL_CHANNEL = (
        "the last channel is nearly all 0 or full scale, as alpha or labels would be; it is kept, "
        "and the others are restored everywhere; to leave its zeros alone, give it as <mask>"
    )
    FILL_VALUE = (
        "samples of {value:g} lie far from all others, and are taken for missing ones; they come "
        "back as they were"
    )
    PRIOR_IGNORED = "<solver> runs instead of that prior; drop one of the two"
    NOISE_IN_LEVELS = (
        "noise is a fraction of full scale, so {noise:g} drowns the picture; for {noise:g} levels "
        "of {full_scale:g}, give {fraction:.2g}"
    )

    # Warnings of a given kernel.
    BEAD_CLEANED = "the kernel is taken for a recorded bead or star: {done}"
    SEVERAL_BEADS = (
        "the kernel has {count} bright spots; if they are separate beads or stars, crop it to one"
    )
    KERNEL_TOO_WIDE = (
        "the image is less blurred than the kernel says, so it was used at {scale:.0%} of its "
        "size; give a narrower kernel, or check that its pixels are the image's size"
    )
    KERNEL_CONTRADICTED = (
        "the image contradicts the kernel, so less blur is removed; check its size and angle, or "
        "let the kernel be estimated"
    )
    BETTER_SIZE = "a {what} of {best:.1f} fits the image much better than {given:g}; try that"
    KERNEL_UPSIDE_DOWN = (
        "the image contradicts the kernel, which seems to be upside down, so less blur is "
        "removed; turn it by 180°, as kernel[::-1, ::-1] does"
    )

    # Warnings of a measurement.
    SATURATED = (
        "{count:,} samples are saturated, and count only as lower bounds; the flux of those "
        "sources comes from their wings, and may be too low"
    )
    BACKGROUND_UNKNOWN = (
        "too little of the image is empty to show its background, so {level:g} is assumed, and any "
        "more stays in the result; give it as <background>"
    )
    KERNEL_OFF_CENTRE = (
        "the PSF's centroid is not at index size // 2, so positions move by {moves} pixels; to "
        "keep them, centre it there"
    )
    PSF_GUESSED = (
        "the PSF is a blind estimate, which is not good enough to measure with; give one as "
        "<kernel>, or take it from stars or beads with <kernel=stars>"
    )
    PLANE_BY_PLANE = (
        "the stack does not state the step between its planes, so each is restored alone; give "
        "Z,Y,X in nanometres as <voxel_size>"
    )
    POOR_FIT = (
        "blurred again, the result does not fit the counts: reduced chi-squared is {whole:.3g}, "
        "and {sources:.3g} at the sources; check the PSF, <gain>, <background> and <iterations>"
    )
    TOO_GOOD_FIT = (
        "the counts are less noisy than <gain> says: reduced chi-squared is {whole:.2g}; check it, "
        "and divide it by the number of frames if they were averaged"
    )
    FLUX_NOT_KEPT = (
        "blurred again, the result holds {kept:.0%} of the light that was counted; check the PSF "
        "and <background>; of the priors, <prior=positive> keeps flux best"
    )
    BACKGROUND_TOO_HIGH = (
        "nearly all samples are below the background, {background:g}, so their light is lost; "
        "lower it"
    )
    BACKGROUND_TOO_LOW = (
        "the empty parts lie at {level:.4g}, above the background of {background:g}, and every "
        "aperture will hold that excess; if it is not the scene's light, leave out <background>"
    )
    STARS_UNDER_LEARNED_PRIOR = (
        "the learned prior does not keep the flux of a point of light; to measure, use "
        "<prior=positive>"
    )

    # Warnings of a blind estimate.
    INTERLACED = (
        "the image is interlaced: its odd and even rows show different moments; deinterlace it "
        "first, as with ffmpeg's yadif filter"
    )
    HALFTONE = (
        "the image has a halftone screen, as print has; descreen it first, or scan it smaller "
        "until the dots merge"
    )

    # Warnings of a burst.
    FRAME_OF_OTHER_SIZE = "{name} is left out: its pixels and channels are {own}, not {wanted}"
    FRAME_OF_OTHER_SCENE = (
        "{name} is left out: it does not show the scene of {first}, or too little of it"
    )

    # Warnings of the output.
    FLUX_LOST = (
        "the output's type clips or rounds away {share:.0%} of the light; ask for floats with "
        "<dtype=float32>"
    )
    LOST_IN_WRITING = "{loss}"

    # Remarks.
    SUBJECT_IN_FOCUS = (
        "the subject is in focus, and a soft background is usually meant; "
        "<force=True> sharpens that"
    )
    BLUR_REMAINS = (
        "the kernel that was found is much smaller than the blur, so much of it remains; try "
        "<region> on a part with clear edges, or <kernel=light:x=,y=,size=> on a streak of light"
    )
    PART_REMAINS = "about {share:.0%} of the picture also seems to have moved, and stays blurred"
    PART_UNEXPLAINED = (
        "part of the image seems to have moved, but it is not clear how; paint that part white as "
        "<mask>, or give <kernel=motion:length=,angle=> with it"
    )
    NO_KERNEL_FOUND = f"{{part}} is blurred, but no kernel was found; {_WAYS_TO_HELP}"
    NO_KERNEL_IN_REGION = "no kernel was found in that area; try another, or <force=True>"
    NO_PSF = (
        "it is taken for a measurement, and has no stars or beads that show its PSF; give that as "
        "<kernel>, or to estimate it as for a photograph, <kind=photograph>"
    )
    MEASUREMENT = "a measurement (<kind> overrides that)"
    HDU_CHOSEN = "HDU {number} of {count}; <hdu> chooses another"

    # Errors.
    UNREADABLE_OPTION = "cannot read <{option}> {value}; give {form}"
    FILE_EXISTS = "{path} exists; choose another name, or replace it with <overwrite=True>"
    NAME_TOO_LONG = "cannot write {path}; choose a shorter name with <output>"
    CANNOT_WRITE = "cannot write to the folder {folder}: {cause}; choose another with <output>"
    SEVERAL_KERNELS = (
        "{missing}it holds {count} kernels ({listed}); choose by name or number, as in "
        "{name}:{first}"
    )
    IMAGE_TOO_LARGE = (
        "its {size} count as {megapixels:.4g} megapixels, above the limit of {limit:g}; raise it "
        "with <max_megapixels>"
    )
    KERNEL_TOO_LARGE = (
        "the kernel is {side:.0f} pixels across, above the limit of {limit}; raise it with "
        "<max_kernel_size>"
    )
    KERNEL_TOO_DEEP = (
        "its {size} are more than a kernel of up to {limit} pixels across may hold; raise the "
        "limit with <max_kernel_size>"
    )
    KERNEL_FILE_TOO_LARGE = "it is too large for a kernel; raise the limit with <max_kernel_size>"
    NO_VOXEL_SIZE = (
        "the image does not state its pixels' size; give Z,Y,X in nanometres as <voxel_size>, or "
        "add pixel= and, for a stack, step= to the kernel"
    )
    IMPLAUSIBLE_VOXEL = (
        "a sampling of {size} nm is implausible for this PSF, as if a unit were wrong; give Z,Y,X "
        "or Y,X in nanometres as <voxel_size>"
    )
    NO_STARS = (
        "no isolated, unsaturated star or bead stands out in {dims} dimensions; give the PSF as "
        "<kernel>, or for a stack of separate pictures give Y,X alone as <voxel_size>"
    )
    PSF_FINER = (
        "the PSF's pixels are {own:.4g} nm apart, and the image's {wanted:.4g} nm; bin it with "
        "<oversampling>, or if they are in fact alike, give the PSF's spacing as <voxel_size>"
    )
    PSF_SPACED_OTHERWISE = (
        "the PSF's {samples} are {own:.4g} nm apart, and the image's {wanted:.4g} nm; resample it, "
        "or if they are in fact alike, give the PSF's spacing as <voxel_size>"
    )
    NO_TONE_CURVE = "<linear=True> is for sRGB or grey images, and this is neither"


class Notice(UserWarning):
    """One thing to tell. As a string it speaks of the library's arguments."""

    def __init__(self, kind: Kind, prefix: str = "", **facts: object) -> None:
        self.kind, self.prefix, self.facts = kind, prefix, facts
        super().__init__(worded(self, as_argument))

    def __reduce__(self) -> tuple[object, ...]:
        return partial(Notice, self.kind, self.prefix, **self.facts), ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Notice) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.kind)


Message = str | Notice
"""Plain words will do where no option is named."""


def worded(message: Message, spell: Spelling) -> str:
    """The facts go in last, so that a file's name is never taken for an option."""
    if isinstance(message, str):
        return message
    facts = message.facts
    text = _OPTION.sub(lambda found: spell(found[1].format(**facts), found[2]), message.kind.value)
    return message.prefix + text.format(**facts)


def prefixed(prefix: str, message: Message) -> Message:
    """With words before it, such as the name of the file that it is about."""
    if isinstance(message, str):
        return prefix + message
    return Notice(message.kind, prefix + message.prefix, **message.facts)


def summarised(notices: Iterable[Notice]) -> list[Notice]:
    """The first of each kind that has a prefix, which says where it is of; and each other once."""
    kept = dict[object, Notice]()
    for notice in notices:
        kept.setdefault((notice.kind, notice.prefix) if notice.prefix else notice, notice)
    return list(kept.values())


def as_argument(option: str, value: str | None) -> str:
    """The library's spelling."""
    if value is None:
        return "max_side of load_kernel or load_blur" if option == "max_kernel_size" else option
    is_word = value[0].islower()
    return f'{option}="{value}"' if is_word else f"{option}={value}"


def as_flag(option: str, value: str | None = None) -> str:
    """The commands' spelling."""
    flag = "--" + option.replace("_", "-")
    return flag if value in (None, "True") else f"{flag} {value}"
