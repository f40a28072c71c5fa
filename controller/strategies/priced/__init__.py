"""Our own strategy: charge each placement what its resources are worth to later requests.

The unit of every price is one admitted run. `demand`, `pace` and `horizon` forecast runs from past
requests, `market` finds the prices at which that forecast just fits the site, and `valuation`
applies them to one stretch. `search` takes the cheapest offer of `quotes`, `moves` and `turns`.
"""
