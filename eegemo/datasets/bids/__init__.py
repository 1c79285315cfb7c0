"""The files of BIDS: Pernet, Appelhoff, Gorgolewski et al., Scientific Data 6:103, 2019."""
