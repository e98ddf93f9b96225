fit=None; FittedChain=int
