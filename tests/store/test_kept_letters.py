from packwatch.store.kept_letters import KeptLetters


async def test_the_oldest_letters_make_room_and_a_discarded_one_frees_its_own(store):
    kept = KeptLetters(store, capacity_bytes=10)
    assert await kept.add([b"aaaa", b"bbbb"]) == 0
    assert await kept.add([b"cccc"]) == 1
    first, _ = await anext(kept.all())
    for _ in range(2):
        await kept.discard(first)
    assert await kept.add([b"dddddd"]) == 0
    assert [letter async for _, letter in kept.all()] == [b"cccc", b"dddddd"]
    assert await kept.add([b"e"]) == 1
