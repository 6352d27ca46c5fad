"""From the scan's own grid to that of the output: the frame of a T1w image, other voxels, or both."""
