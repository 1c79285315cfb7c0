# Several features of the same windows, side by side.
name: fusion
of: [plv, de]  # the features: names, or mappings such as {name: plv, bands: alpha}
baseline: auto  # passed on to the parts that subtract one and do not set their own
