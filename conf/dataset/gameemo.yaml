# GAMEEMO: 28 subjects play a boring, a calm, a horror and a funny game.
name: gameemo
root: null  # the folder that holds (S01) … (S28); null looks in data/gameemo
subjects: null  # a list such as [01,02]; null takes everyone
target: game  # game, or the valence, arousal or quadrant that each game aims at
format: auto  # raw or preprocessed; auto takes the raw files if there are any
