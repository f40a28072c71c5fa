"""Our own strategy: charge each placement what its resources are worth to later requests.

The unit of every price is one admitted request. `demand` forecasts requests from past ones,
`market` finds the prices at which that forecast just fits the site, `valuation` applies them to
one point on one host, and `search` looks for the cheapest hosts and moves.
"""
