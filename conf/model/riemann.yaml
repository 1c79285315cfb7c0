# Logistic regression in the Riemannian tangent space, for feature=covariance.
name: riemann
C: [0.1, 0.01, 1.0, 10.0] # the inverse of the penalty's strength; a list is searched
class_weight: balanced # every class weighs the same; with none, every window does
