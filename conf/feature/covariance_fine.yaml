# Covariance in six bands, with alpha and beta each cut in two, and very little shrinkage.
defaults: [covariance, _self_]
bands: [[4, 8], [8, 10], [10, 13], [13, 20], [20, 30], [30, 45]]
shrinkage: 0.001  # weight of the scaled identity
