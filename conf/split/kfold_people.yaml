# Six folds of whole subjects: the score for someone new.
defaults: [kfold, _self_]
folds: 6
unit: subject
allow_fewer: true # with fewer than six subjects, one fold each
