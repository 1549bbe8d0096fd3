"""What we add to a listing never makes it fail, and no key is repeated or skipped."""

import pytest

from harness.listings import ask, calls, fill, folder, is_list, names, numbered, page
from harness.origin import Habit, S3Error

RESTORE_STATUS = {"x-amz-optional-object-attributes": "RestoreStatus"}


class IgnoresMarker(Habit):
    def perform(self, request, answer):
        return answer(request.changed(query={"marker": None}))


class RepeatsFolder(Habit):
    """As s3rver does: it rolls up the keys that follow the start, and drops no common prefix."""

    def perform(self, request, answer):
        start = request.query.get("start-after")
        return answer(request.changed(query={"start-after": start and start + " "}))


class EchoesRawPrefix(Habit):
    """As RGW does."""

    def perform(self, request, answer):
        reply = answer()
        reply.body = reply.content.replace(b"<Prefix>d/%0A</Prefix>", b"<Prefix>d/\n</Prefix>")
        return reply


class AllowsFewKeys(Habit):
    """As a policy with s3:max-keys does."""

    most: int = 100

    def perform(self, request, answer):
        if int(request.query.get("max-keys", 1000)) > self.most:
            raise S3Error(403, "AccessDenied")
        return answer()


class EndsAfterOneKey(Habit):
    """As MinIO does around a folder marker."""

    def perform(self, request, answer):
        reply = answer()
        if request.query.get("max-keys") == "1":
            reply.body = reply.content.replace(b"<IsTruncated>true", b"<IsTruncated>false")
        return reply


def names_by_marker(daemon, **parameters):
    found = [page(daemon, v2=False, **parameters)]
    while found[-1].truncated:
        found.append(page(daemon, v2=False, marker=found[-1].names[-1], **parameters))
    return [name for each in found for name in each.names]


@pytest.mark.parametrize("habits", [["ignores_start_after"], ["ignores_list_type"],
                                    ["ignores_start_after", IgnoresMarker]])
def test_our_tokens_give_each_key_once_where_start_after_is_ignored(origin, daemon, habits):
    for habit in habits:
        origin.habit(habit)
    keys = fill(origin, numbered("d/", 2500))
    assert names(daemon, prefix="d/") == keys
    assert daemon.metric("upstream_quirks_total", kind="start_after") == 1
    daemon.wait_for_log("ignores start-after")


def test_a_client_that_sends_start_after_gets_the_origins_answer(origin, daemon):
    origin.habit("ignores_start_after")
    keys = fill(origin, numbered("d/", 5))
    for _ in range(2):
        found = page(daemon, prefix="d/", start_after=keys[2])
        assert (found.cache, found.names) == ("BYPASS", keys)
    assert page(daemon, v2=False, prefix="d/", marker=keys[2]).names == keys[3:]


@pytest.mark.parametrize("habits, expected", [([], ["e"]), ([RepeatsFolder], ["d/", "e"])])
def test_the_origin_decides_whether_a_folder_follows_its_own_name(origin, daemon, habits, expected):
    for habit in habits:
        origin.habit(habit)
    fill(origin, ["d/a", "e"])
    assert names(daemon, delimiter="/", max_keys=1) == ["d/", "e"]
    assert sorted(page(daemon, delimiter="/", start_after="d/").names) == expected


def test_our_token_is_refused_where_relaying_it_would_repeat_keys(origin, daemon):
    origin.habit("ignores_start_after")
    fill(origin, numbered("d/", 5))
    token = page(daemon, prefix="d/", max_keys=2).token
    page(daemon, prefix="d/", max_keys=2, continuation_token=token)
    refused = ask(daemon, prefix="d/", continuation_token=token, unknown="1")
    assert refused.error == (400, "InvalidArgument") and b"start-after" in refused.body


FOLDERS_FIRST = ["a", "b", "d/1", "d/2", "d-1/x", "d.txt", "e/1", "e.txt", "f"]


def keys_as_they_come(daemon, v2, max_keys):
    keys, position = [], {}
    while len(keys) < 100:
        found = page(daemon, v2=v2, max_keys=max_keys, **position)
        keys += found.keys
        if not found.truncated:
            break
        position = {"continuation_token": found.token} if v2 else {"marker": keys[-1]}
    return keys


@pytest.mark.parametrize("v2", [True, False])
@pytest.mark.parametrize("max_keys", [1, 2, 3, 4, 1000])
def test_keys_in_another_order_are_listed_once_each(origin, daemon, v2, max_keys):
    origin.habit("lists_folders_first", server="unknown")
    fill(origin, FOLDERS_FIRST)
    for _ in range(2):
        assert keys_as_they_come(daemon, v2, max_keys) == FOLDERS_FIRST
    assert daemon.metric("upstream_quirks_total", kind="list_order") == 1
    assert daemon.metric("upstream_quirks_total", kind="start_after") == 0
    daemon.wait_for_log("does not list in S3's order")


@pytest.mark.parametrize("max_keys", [1, 2, 3, 1000])
def test_a_folder_at_seaweedfs_is_listed_once_although_its_order_does_not_show(origin, daemon,
                                                                               max_keys):
    origin.habit("lists_folders_first")
    fill(origin, ["a", "d/1", "d.txt", "e/1", "e.txt"])
    for size in (max_keys, 1000, max_keys):
        found = names(daemon, delimiter="/", max_keys=size)
        assert sorted(found) == ["a", "d.txt", "d/", "e.txt", "e/"]


def test_a_listing_at_seaweedfs_hits_where_the_order_is_the_same(origin, daemon):
    origin.habit("lists_folders_first")
    keys = fill(origin, numbered("d/", 2500))
    assert names(daemon, prefix="d/") == keys
    origin.forget()
    assert names(daemon, prefix="d/") == keys and not origin.requests


def test_no_key_repeats_where_the_order_differs_and_the_start_is_ignored(origin, daemon):
    for habit in ("lists_folders_first", "ignores_start_after", IgnoresMarker):
        origin.habit(habit)
    fill(origin, FOLDERS_FIRST)
    first = page(daemon, max_keys=4)
    assert first.names == FOLDERS_FIRST[:4]
    assert ask(daemon, max_keys=4, continuation_token=first.token).error == (400, "InvalidArgument")


@pytest.mark.parametrize("status", [400, 404, 405, 501])
def test_an_origin_without_version_2_is_listed_with_version_1(origin, daemon, status):
    origin.habit("no_listing_v2", status=status)
    keys = fill(origin, numbered("d/", 1500))
    assert names_by_marker(daemon, prefix="d/") == keys
    assert len(origin.seen(operation="ListObjectsV2")) == 1
    assert daemon.metric("upstream_quirks_total", kind="list_v2") == 1
    assert page(daemon, v2=False, prefix="d/").cache == "HIT"
    relayed = ask(daemon, prefix="d/")
    assert (relayed.status, relayed.cache) == (status, "BYPASS")


@pytest.mark.parametrize("status, code", [(403, "AccessDenied"), (404, "NoSuchBucket"),
                                          (500, "InternalError")])
def test_any_other_error_for_version_2_relays_a_version_1_request(origin, start, status, code):
    daemon = start({"origin.retries": 0})
    origin.habit("no_listing_v2", status=status, code=code)
    keys = fill(origin, numbered("d/", 5))
    found = page(daemon, v2=False, prefix="d/")
    assert (found.cache, found.names) == ("BYPASS", keys)
    assert daemon.metric("listing_fallbacks_total") == 1


@pytest.mark.parametrize("most, asked, count", [(100, 50, 120), (1, 1, 3)])
def test_a_policy_on_max_keys_does_not_refuse_a_client_that_keeps_to_it(origin, daemon, most,
                                                                        asked, count):
    origin.habit(AllowsFewKeys, most=most)
    keys = fill(origin, numbered("d/", count))
    assert names(daemon, prefix="d/", max_keys=asked) == keys


@pytest.mark.parametrize("max_keys", [0, 1, 3])
def test_a_page_of_one_key_is_not_taken_for_the_whole_folder(origin, daemon, max_keys):
    origin.habit("short_pages")  # so that one of three keys is left for a second page
    origin.habit(EndsAfterOneKey)
    keys = fill(origin, numbered("d/", 5))
    assert page(daemon, prefix="d/", max_keys=max_keys).names == keys[:max_keys]
    assert daemon.head(keys[-1]).status == 200
    assert names(daemon, prefix="d/") == keys


def test_an_origin_that_rejects_our_parameters_is_not_asked_again_at_once(origin, daemon):
    origin.failing(status=400, code="InvalidArgument",
                   where=lambda request: is_list(request) and "encoding-type" in request.query)
    keys = fill(origin, numbered("d/", 5))
    for requests in (3, 1):
        assert page(daemon, prefix="d/").names == keys
        assert len(calls(origin)) == requests
    assert daemon.metric("upstream_quirks_total") == 0


def test_no_listing_proves_a_folder_marker_absent(origin, daemon):
    origin.habit("omits_folder_marker")
    fill(origin, ["d/", "d/a"])
    assert folder(daemon, "d/").names == ["d/a"]
    assert daemon.head("d/").status == 200


@pytest.mark.parametrize("habits, spelling", [([], "d/%0A"), ([EchoesRawPrefix], "d/\n")])
def test_the_prefix_is_spelled_as_the_origin_spells_it(origin, daemon, habits, spelling):
    for habit in habits:
        origin.habit(habit)
    fill(origin, ["d/a"])
    folder(daemon, "d/")
    for cache in ("MISS", "HIT"):
        found = page(daemon, v2=False, prefix="d/\n", encoding_type="url")
        assert (found.cache, found.field("Prefix")) == (cache, spelling)


@pytest.mark.parametrize("habits, spelling", [([], "d/a+%2B"),
                                              (["ignores_encoding_type"], "d/a +")])
def test_a_space_in_the_prefix_is_spelled_so_too(origin, daemon, habits, spelling):
    for habit in habits:
        origin.habit(habit)
    fill(origin, ["d/a"])
    page(daemon, v2=False, prefix="d/\n", encoding_type="url")
    for _ in range(2):
        found = page(daemon, v2=False, prefix="d/a +", encoding_type="url")
        assert found.field("Prefix") == spelling
    assert found.cache == "HIT"


def test_mountpoints_listings_hit_and_have_the_restore_status(origin, daemon):
    status = "Contents/{*}RestoreStatus/{*}IsRestoreInProgress"
    origin.put("d/a", b"cold").headers["x-amz-restore"] = 'ongoing-request="true"'
    for cache in ("MISS", "HIT"):
        plain, mounted = folder(daemon, "d/"), folder(daemon, "d/", RESTORE_STATUS)
        assert (plain.cache, plain.field(status)) == (cache, None)
        assert (mounted.cache, mounted.field(status)) == (cache, "true")
