class T:
    verbose = 0
    split = 1
    caution = 0
    notice = 1.0
    enough = 0.9
    grow = 1.5
    plus = 0.1
    correctors = 2
    attempts = 3
