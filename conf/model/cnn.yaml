# The ResNet without its shortcuts. Its keys are those of rcnn.
defaults: [rcnn, _self_]
name: cnn
