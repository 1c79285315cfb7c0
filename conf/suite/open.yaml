title: eegemo's methods on open data
description: >-
  EEGMAT and SAM 40, which need no account. Their labels are tasks and stress ratings, not felt
  emotions. Six folds of whole subjects are tested, in windows of 3 s. The presets were chosen on
  EEGMAT's first 24 subjects, and recommended also on SAM 40's first 20, so expect less elsewhere.
metric: balanced_accuracy
keys: feature=log_covariance model=ridge split=kfold_people window.seconds=3

tasks:
  EEGMAT:
    keys: dataset=eegmat
  EEGMAT shuffled:
    keys: dataset=eegmat split.unit=window split.pooled=true
    leak_free: split.unit=subject # a subject has only one trial of each class
  SAM 40 arithmetic:
    keys: dataset=sam40 dataset.target=task dataset.tasks=[relax,arithmetic]
  SAM 40 four tasks:
    keys: dataset=sam40 dataset.target=task
  SAM 40 stressed:
    keys: dataset=sam40 dataset.target=state
  SAM 40 rating:
    keys: dataset=sam40 dataset.target=stress

methods:
  recommended:
    keys: experiment=recommended
  tangent_ensemble:
    keys: experiment=tangent_ensemble

  recommended + subject:
    keys: experiment=recommended normalize=subject
    tasks: &without_rating [EEGMAT, SAM 40 arithmetic, SAM 40 four tasks, SAM 40 stressed]
  recommended + calibration: # EEGMAT has one trial of each class, so none would be left to test
    keys: experiment=recommended normalize=calibration
    tasks: [SAM 40 arithmetic, SAM 40 four tasks, SAM 40 stressed]
  recommended + smoothing:
    keys: experiment=recommended smoothing.seconds=10
    tasks: *without_rating

  Covariance + Riemann:
    keys: feature=covariance model=riemann
    tasks: &both_splits [EEGMAT, EEGMAT shuffled]
  PLV + ResNet:
    keys: feature=plv model=rcnn
    tasks: *both_splits
  PLV + SVM:
    keys: feature=plv model=svm
    tasks: *both_splits
  PLV + KNN:
    keys: feature=plv model=knn
    tasks: *both_splits
  DE + CNN: # these data have no baseline to subtract
    keys: feature=de model=ccnn
    tasks: *both_splits
  DE + SVM:
    keys: feature=de model=svm
    tasks: *both_splits
  TE + HOG + SVM:
    keys: feature=te_hog model=svm channels=te10 window.seconds=15
    tasks: *both_splits
  TE + SVM:
    keys: feature=te model=svm channels=te10 window.seconds=15
    tasks: *both_splits

  rcnn_new_people:
    keys: experiment=rcnn_new_people
    tasks: &two_classes [EEGMAT, SAM 40 arithmetic]
  rcnn_new_people + subject:
    keys: experiment=rcnn_new_people normalize=subject
    tasks: *two_classes
  rcnn_new_people + calibration:
    keys: experiment=rcnn_new_people normalize=calibration
    tasks: SAM 40 arithmetic
  Plain network:
    keys: experiment=rcnn_new_people model.input_shortcut=false model.optimizer=adam
    tasks: *two_classes
  Plain network + AdaBN:
    keys: experiment=rcnn_new_people model.input_shortcut=false model.optimizer=adam adapt=adabn
    tasks: *two_classes
  Plain network + CORAL:
    keys: experiment=rcnn_new_people model.input_shortcut=false model.optimizer=adam adapt=coral
    tasks: *two_classes
  Plain network + DANN:
    keys: experiment=rcnn_new_people model.input_shortcut=false model.optimizer=adam adapt=dann
    tasks: *two_classes

  # The worked methods. Each follows its twin, which has the same feature, network and recipe.
  DE + DGCNN:
    keys: feature=de model=dgcnn model.lr=3e-3
    tasks: *two_classes
  adversarial:
    keys: experiment=adversarial
    tasks: *two_classes
  contrastive:
    keys: experiment=contrastive
    tasks: *two_classes
  Single window:
    keys: experiment=sequence window.sequence=1
    tasks: *two_classes
  Single window + smoothing: # the mean answer to the four windows of a sequence
    keys: experiment=sequence window.sequence=1 smoothing.seconds=9
    tasks: *two_classes
  sequence:
    keys: experiment=sequence
    tasks: *two_classes
