# DEAP's calm trials against its stress trials, judged from valence and arousal.
defaults: [deap, _self_]
target: calm_stress  # calm is 4 < valence < 6 with arousal < 4; stress is valence < 3 with arousal > 5
