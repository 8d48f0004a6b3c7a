"""Weigh a blur for each region against the estimate for the whole frame."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.blind.scoring.blur_map import SHOWS, BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind as Cause
from deblur.diagnosis.blind.verdict import Estimate, nothing
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.findings import Verdict
from deblur.diagnosis.given import Given, Search
from deblur.diagnosis.regions.depth import depth_blur
from deblur.diagnosis.regions.motion import RIGHT_MOTION_GAIN, Motion
from deblur.diagnosis.tone.linear_light import has_tone_curve
from deblur.feasibility import kernels
from deblur.ground.notices import Kind, Notice

# A camera blurs linear light, and a mean of video frames blurs stored values. If the user does not
# say which, half way is least wrong.
_GAMMAS = {True: 2.2, None: 1.7, False: 1.0}
_NOTICEABLE = 0.15  # Of the picture's detail.
_FORCED_GAIN = 1.5  # Decibels; about what the repair network gains where a lens left it soft.


def by_region(
    whole: Estimate,
    survey: Survey,
    blur_map: BlurMap,
    given: Given,
    shake_along: Callable[[Tensor], Estimate | None],
) -> Estimate:
    """Whichever is expected to gain more. Regions can gain only where the blur looks shaken.

    If it was the camera that moved, a shake is also sought along the motion that was read.
    """
    most = RIGHT_MOTION_GAIN * blur_map.share_of(Cause.SHAKE, SHOWS)
    if whole.gain > max(most, _FORCED_GAIN * whole.has_depth):
        return whole
    if not survey.is_whole:  # The search kept to what a mask leaves, but the maps cover the frame.
        survey = Survey(survey.observation, survey.observation.raster.whole)
        blur_map = BlurMap.of(survey)
    gamma = _GAMMAS[given.linear] if has_tone_curve(survey.observation.levels) else 1.0
    motion = Motion.find(survey, blur_map, whole.gain)
    if motion is not None and motion.gain > max(whole.gain, _FORCED_GAIN * whole.has_depth):
        blur = motion.blur(gamma)
        if motion.may_be_shake and Search.FRAME in given.search:
            shake = shake_along(blur.central_kernel())
            if shake is not None and shake.gain > max(whole.gain, motion.gain_over_one_kernel):
                return shake
        others = [whole.kernel] * (not kernels.is_point(whole.kernel)) + whole.runners_up
        remains = [Notice(Kind.PART_REMAINS, share=motion.unread)] * (motion.unread > _NOTICEABLE)
        return Estimate(
            blur.central_kernel(), Verdict.FOUND, str(motion), others, None, remains, blur
        )
    if whole.has_depth and whole.gain < _FORCED_GAIN:
        depth = depth_blur(survey, blur_map, gamma)
        words = "forced defocus that changes with depth"
        return replace(whole, verdict=Verdict.FORCED, description=words, field=None, regions=depth)
    if whole.verdict is Verdict.SHARP and motion is not None and motion.is_suspected:
        none = nothing(Verdict.UNEXPLAINED, Notice(Kind.PART_UNEXPLAINED))
        return replace(none, runners_up=whole.runners_up)
    return whole
