"""Where the tests of the score still find these."""

from analysis.feeders.section import pass_verdict, tracking_caveats

score_conclusion, score_body = pass_verdict, tracking_caveats
