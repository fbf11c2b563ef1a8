"""Document numbers: series, formats and gap policies, as commands on the same engine.

The states of a number, and the commands that move it:

      ┌───────────────── issue, import_numbers ─────────────────┐
      │                                                         ▼
    unused ── reserve ──► reserved ───────── commit ───────► committed ── void ──► void
      │                    │    ▲                             ▲   ▲                 ▲
      │            cancel, │    │                             │   │                 │
    import        abandon, │  reserve                         │   │                 │
      │            reclaim ▼    │      issue, late commit,    │   │                 │
      │                   released ─── import_numbers ────────┘   │                 │
      ▼                       └────────────── void ───────────────│─────────────────┘
    imported ──────────────── import_numbers ─────────────────────┘

- `next_sequence` moves a number as `issue` does, and `reserve_claimed` as `reserve` does.
- `settle_claims` commits or releases a reserved number, as the application's database decides.
  `reclaim` commits one if the resolver finds its document. `renew` leaves it reserved.
- A released number has the status "cancelled" or "expired". `issue` and `reserve` take it again
  only in a gapless series, and only if no import has reached its counter.
- An imported counter was used in another system. It has no document here until `import_numbers`
  brings one.
"""
