"""Weigh a blur for each region against the estimate for the whole frame."""

from dataclasses import replace

from torch import Tensor

from deblur.diagnosis.blind.proposers.shake import propose_shakes_along
from deblur.diagnosis.blind.scoring.blur_map import SHOWS, BlurMap
from deblur.diagnosis.blind.scoring.blur_map_network import Kind as Cause
from deblur.diagnosis.blind.scoring.features import Features
from deblur.diagnosis.blind.verdict import Estimate, assessed, nothing, verdict_on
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


def by_region(whole: Estimate, features: Features, given: Given) -> Estimate:
    """Whichever is expected to gain more. Regions can gain only where the blur looks shaken.

    If it was the camera that moved, a shake is also sought along the motion that was read.
    """
    rival = max(whole.gain, _FORCED_GAIN * whole.has_depth)
    most = RIGHT_MOTION_GAIN * features.blur_map.share_of(Cause.SHAKE, SHOWS)
    if whole.gain > max(most, _FORCED_GAIN * whole.has_depth):
        return whole
    frame, observation = _of_whole_frame(features), features.survey.observation
    gamma = _GAMMAS[given.linear] if has_tone_curve(observation.levels) else 1.0
    motion = Motion.find(frame.survey, frame.blur_map, whole.gain)
    if motion is not None and motion.gain > rival:
        blur = motion.blur(gamma)
        if motion.may_be_shake and Search.FRAME in given.search:
            shake = _shake_along(blur.central_kernel(), features, given)
            if shake is not None and shake.gain > max(whole.gain, motion.gain_over_one_kernel):
                return shake
        others = [whole.kernel] * (not kernels.is_point(whole.kernel)) + whole.runners_up
        remains = [Notice(Kind.PART_REMAINS, share=motion.unread)] * (motion.unread > _NOTICEABLE)
        return Estimate(
            blur.central_kernel(), Verdict.FOUND, str(motion), others, None, remains, blur
        )
    if whole.has_depth and whole.gain < _FORCED_GAIN:
        words, depth = "forced defocus that changes with depth", depth_blur(frame, gamma)
        forced = replace(whole, verdict=Verdict.FORCED, description=words)
        return replace(forced, field=None, regions=depth, unfinished=None)
    if whole.verdict is Verdict.SHARP and motion is not None and motion.is_suspected:
        none = nothing(Verdict.UNEXPLAINED, Notice(Kind.PART_UNEXPLAINED))
        return replace(none, runners_up=whole.runners_up)
    return whole


def _of_whole_frame(features: Features) -> Features:
    """The search keeps to what a mask leaves, but the maps of regions cover the frame."""
    if features.survey.is_whole:
        return features
    observation = features.survey.observation
    survey = Survey(observation, observation.raster.whole)
    return Features(survey, BlurMap.of(survey))


def _shake_along(line: Tensor, features: Features, given: Given) -> Estimate | None:
    if not (candidates := propose_shakes_along(features.survey, line, given.linear)):
        return None
    return verdict_on(*assessed(features, candidates, has_camera_moved=True), force=False)
