# Any scikit-learn classifier or pipeline, cloned for each fold.
name: sklearn
estimator:
  _target_: null # such as sklearn.svm.SVC; its arguments go beside it
input: auto # whether it takes vectors or matrices; auto goes by its steps
class_weight: none # balanced passes sample_weight to its fit
