"""Clips, through PyAV and FFmpeg. Only `recognition` may be imported without the video extra."""
