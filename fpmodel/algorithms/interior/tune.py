class T:
    passes = 10
    bend = 1.0
    reg = 1e-8
    refine = 1e-3
    rounds = 6
    split = 1
    frac = 0.99
    correctors = -1
    embedded = 1
    init = 0
    verbose = 0
    adapt = 1
    second = 1
    prox = 0
