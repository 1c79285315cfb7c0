# The matrix logarithm of the covariance between channels, in six bands. Its keys are covariance's.
defaults: [covariance_fine, _self_]
name: log_covariance
shrinkage: 0.03  # weight of the scaled identity
order: 4  # the order of the Butterworth filters
