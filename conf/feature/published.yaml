# The features that come with SEED, SEED-IV and FACED. A model of them cannot predict from a recording.
name: published
# Which of the publisher's features to read; auto is DE. FACED has de and psd. SEED and SEED-IV have
# those with _LDS or _movingAve after them, and SEED also dasm, rasm, asm and dcau in the same way.
variable: auto
bands: [delta, theta, alpha, beta, gamma]  # of the publisher's five
layout: auto  # grid (9×9) or channels; auto is the grid
