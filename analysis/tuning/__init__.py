"""Which parameters suit a scheduler?"""
