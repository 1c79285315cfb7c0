# The features that come with SEED, SEED-IV and FACED. A model of them cannot predict from a recording.
name: published
variable: auto  # DE. FACED: de or psd. SEED and SEED-IV: de_LDS, psd_movingAve and their like
bands: [delta, theta, alpha, beta, gamma]  # of the publisher's five
layout: auto  # grid (9×9) or channels; auto is the grid
