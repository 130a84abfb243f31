"""How close do the schedulers get to the bound?"""
