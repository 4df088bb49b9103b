import diffmc as dm

dm.setup(cores=2)
