"""Can the quotas be met?"""
