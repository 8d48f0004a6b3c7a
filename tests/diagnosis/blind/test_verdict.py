import pytest

from deblur.diagnosis.blind.candidate import Candidate, Source
from deblur.diagnosis.blind.verdict import Looks, Scored, verdict_on
from deblur.feasibility import kernels
from deblur.ground.notices import Kind

LINE = Candidate(kernels.motion(21, 30), "a line", Source.SHAKE)
DISK = Candidate(kernels.disk(6), "a disk", Source.SHAPE)
SPECK = Candidate(kernels.disk(1.5), "a speck", Source.SHAPE)


@pytest.mark.parametrize(
    ("line", "disk", "radius", "has_subject", "force", "verdict", "applied"),
    [
        (4, 2, 8, False, False, "found", LINE),
        (1, 3, 8, False, False, "found", DISK),
        (4, 2, 8, True, False, "found", LINE),
        (1, 3, 8, True, False, "sharp", None),
        (1, 3, 8, True, True, "forced", DISK),
        (0.1, -1, 8, False, False, "unexplained", None),
        (0.1, -1, 8, False, True, "forced", LINE),
        (0.1, -1, 1, False, False, "sharp", None),
        (1, -1, 0.8, False, False, "sharp", None),
        (2, -1, 0.8, False, False, "found", LINE),
    ],
)
def test_the_rule(line, disk, radius, has_subject, force, verdict, applied):
    found = verdict_on(
        [Scored(LINE, line), Scored(DISK, disk)], Looks(radius, False, has_subject), force
    )
    assert found.verdict == verdict
    assert found.kernel is applied.kernel if applied else kernels.is_point(found.kernel)


def test_a_thin_trail_that_gains_much_is_not_taken_for_a_subject_in_focus():
    verdicts = [
        verdict_on([Scored(best, gain), Scored(SPECK, 0)], Looks(4, True, True), False).verdict
        for best, gain in ((LINE, 4), (LINE, 1), (DISK, 4))
    ]
    assert verdicts == ["found", "sharp", "sharp"]


def test_a_small_kernel_for_a_large_blur_is_owned_up_to():
    small, large = (
        verdict_on([Scored(each, 2)], Looks(12, False, False), False) for each in (SPECK, LINE)
    )
    assert [each.kind for each in small.warnings] == [Kind.BLUR_REMAINS]
    assert not large.warnings


def test_plainly_missed_focus_needs_only_that_the_scorer_not_object():
    verdicts = [
        verdict_on([Scored(DISK, gain)], Looks(radius, True, False), False).verdict
        for gain, radius in ((0, 8), (-1, 8), (0, 2))
    ]
    assert verdicts == ["found", "unexplained", "sharp"]


def test_a_picture_that_is_partly_blurred_is_not_called_sharp():
    found = verdict_on([Scored(LINE, 0.1)], Looks(1, False, False, True), False)
    assert found.verdict == "unexplained"
    assert "part of the image is blurred" in str(found.description)
