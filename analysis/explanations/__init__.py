"""Where does a scheduler's gap to the hindsight bound come from?"""
