"""What a user adds to a finished map: hints, a choice of kinds, a threshold, a least area, and answers to checks.

`hints` and `choices` define the corrections, `store` keeps them, and `applying` changes the map by them. `checks` and
`estimates` measure the map. `requests` reads what a command gives, and `concluding` writes the outcome. The maths is
NumPy, in `gaussian_process` and `stratified_sampling`.
"""
