# The features that come with SEED and SEED-IV. A model of them cannot predict from a recording.
name: published
variable: de_LDS  # de or psd (SEED also dasm, rasm, asm or dcau), and then _LDS or _movingAve
bands: [delta, theta, alpha, beta, gamma]  # of the publisher's 1–4, 4–8, 8–14, 14–31 and 31–50 Hz
layout: auto  # grid (9×9) or channels; auto is the grid
