"""The local page. It calls only the public interface, and decides nothing itself.

`server` listens, `guard` turns away all but the user's own browser, `routes` makes each request one
call, and `desk` lets one run at a time. `static` holds what the browser runs, as it is written.
"""
