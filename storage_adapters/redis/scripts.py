"""The Lua scripts. Each answers with the mark of the partition whose keys it is given.

The mark is one field of the partition's hash: `FORMAT GENERATION OFFSET POSITION DIGEST`.
Scripts are sent whole each time, so a restart or SCRIPT FLUSH takes nothing away.
"""

from typing import Any

from storage_adapters.ports import PAGE_BYTES, PAGE_ITEMS, STORE_FORMAT

#: The field's name is not UTF-8, so that no key can be mistaken for it.
MARK_FIELD = b"\xffmark"

_NAMES = rf"""
local state, expiries, ordered = KEYS[1], KEYS[2], KEYS[3]
local MARK, FORMAT = '\255mark', '{STORE_FORMAT}'
"""

# redis-py parses each item of a reply in Python, so many items travel as two: their lengths (`-`
# for a missing one) and their bytes.
_PACK = """
local function pack(items)
  local lengths = {}
  for index, item in ipairs(items) do
    lengths[index] = item and #item or '-'
    items[index] = item or ''
  end
  return table.concat(lengths, ' '), table.concat(items)
end
"""

#: ARGV: keys. Answers with the mark and the packed values.
READ = f"""#!lua flags=no-writes
{_NAMES}{_PACK}
local values = {{}}
for from = 1, #ARGV, 1000 do
  local found = redis.call('HMGET', state, unpack(ARGV, from, math.min(from + 999, #ARGV)))
  for index, value in ipairs(found) do values[from + index - 1] = value end
end
return {{redis.call('HGET', state, MARK), pack(values)}}
""".encode()

#: ARGV: generation, the base's offset and digest, new mark, time, most keys to drop, then four
#: lists, each after its length: values, expiries, ordered keys, and the keys to delete.
FLUSH = f"""#!lua
{_NAMES}
-- In slices, since unpack has a limit.
local function apply(command, key, list, first, last)
  for from = first, last, 1000 do
    redis.call(command, key, unpack(list, from, math.min(from + 999, last)))
  end
end

-- 1. Whatever can fail comes before the first write: a script is never rolled back.
local mark = redis.call('HGET', state, MARK)
redis.call('ZCARD', expiries)
redis.call('ZCARD', ordered)
for _, command in ipairs({{'HSET', 'HDEL', 'ZADD', 'ZREM', 'ZRANGEBYSCORE', 'UNLINK'}}) do
  if not redis.acl_check_cmd(command, state, state, state) then
    return redis.error_reply('NOPERM a flush runs ' .. command)
  end
end
local format, generation, offset, digest = FORMAT, '0', '1', ''
if mark then
  format, generation, offset, digest = string.match(mark, '^(%d+) (%d+) (%d+) %d+ (.*)')
end
if format ~= FORMAT or generation ~= ARGV[1] or offset ~= ARGV[2] or digest ~= ARGV[3] then
  return mark
end

-- 2. The changes. Without a mark, anything else is left over from a store that was lost.
if not mark then redis.call('UNLINK', state, expiries, ordered) end
local at = 7
local function next_list()
  local first = at + 1
  at = first + tonumber(ARGV[at])
  return ARGV, first, at - 1
end
local function delete(...)
  apply('HDEL', state, ...)
  apply('ZREM', expiries, ...)
  apply('ZREM', ordered, ...)
end
apply('HSET', state, next_list())
apply('ZADD', expiries, next_list())
apply('ZADD', ordered, next_list())
delete(next_list())

-- 3. What has expired, and the checkpoint.
local expired = redis.call('ZRANGEBYSCORE', expiries, '-inf', ARGV[5], 'LIMIT', 0, ARGV[6])
delete(expired, 1, #expired)
redis.call('HSET', state, MARK, ARGV[4])
return ARGV[4]
""".encode()

#: Clearing mends a full server and damaged keys, so this script must work with both.
CLEAR = f"""#!lua flags=allow-oom
{_NAMES}
local mark = redis.pcall('HGET', state, MARK)
if type(mark) ~= 'string' then mark = '' end
if tonumber(string.match(mark, '^(%d+) ') or 0) > tonumber(FORMAT) then return mark end
local generation = tonumber(string.match(mark, '^%d+ (%d+) ') or 0)
mark = string.format('%s %d 1 0 ', FORMAT, generation + 1)
redis.call('UNLINK', state, expiries, ordered)
redis.call('HSET', state, MARK, mark)
return mark
""".encode()

#: ARGV: a cursor, and the ID of the server that gave it. Answers with the mark, the next cursor,
#: this server's ID, and packed fields and values in turn.
SCAN = f"""#!lua flags=no-writes
{_NAMES}{_PACK}
local cursor, items, bytes = ARGV[1], {{}}, 0
-- Each server process orders a hash in its own way, so another's cursor would skip fields.
local server = string.match(tostring(redis.pcall('INFO', 'server')), 'run_id:(%x+)') or ''
if server ~= ARGV[2] then cursor = '0' end
repeat
  local step = redis.call('HSCAN', state, cursor, 'COUNT', 16)
  cursor = step[1]
  for _, item in ipairs(step[2]) do
    items[#items + 1] = item
    bytes = bytes + #item
  end
until cursor == '0' or #items >= {2 * PAGE_ITEMS} or bytes >= {PAGE_BYTES}
return {{redis.call('HGET', state, MARK), cursor, server, pack(items)}}
""".encode()


def unpack(lengths: bytes, packed: bytes) -> list[Any]:
    """The items that a script packed: bytes, or None for a missing one."""
    items: list[bytes | None] = []
    end = 0
    for length in lengths.split():
        if length == b"-":
            items.append(None)
        else:
            start, end = end, end + int(length)
            items.append(packed[start:end])
    return items
