from deblur.ground.notices import Kind, Notice, summarised


def test_a_stack_warns_of_each_kind_once_for_each_channel():
    planes = [
        Notice(Kind.LOST_IN_WRITING, f"channel {channel}: ", loss=str(plane))
        for plane in range(3)
        for channel in (1, 2)
    ]
    of_the_file = [Notice(Kind.LOST_IN_WRITING, loss=each) for each in ("EXIF", "XMP")]
    assert summarised(planes + 2 * of_the_file) == planes[:2] + of_the_file
