/* `max_iops` and `max_bandwidth`, in simulated time. */
#include "ctl/common/cluster_status.h"
#include "tests/sim/scenarios/scenario.h"

SCENARIO_SUITE(limits);

enum {
    S = 2, /* the server */
    USERS_MAX = 6,
};

#define EXPECT_NEAR(value, goal, percent)                                                          \
    cr_assert(100 * (value) >= (100 - (percent)) * (uint64_t)(goal) &&                             \
                  100 * (value) <= (100 + (percent)) * (uint64_t)(goal),                           \
              "%s is %llu, not %llu", #value, (unsigned long long)(value),                         \
              (unsigned long long)(goal))

/* What each user got in the last measure(). */
static struct user_work got[USERS_MAX];

/* The first of two volumes has the limits. No error is excused, and `io_timeout` is short. */
static void boot_with(struct volume_limits limits)
{
    struct world_options options = usual;

    options.volume_count = 2;
    options.cache_bytes = 4 * MIB;
    options.io_timeout_ms = 1500;
    begin(1, &options);
    world->conf.volumes[0].limits = limits;
    world->is_strict = true;
    boot();
}

static void reload_with(struct volume_limits limits)
{
    world->conf.volumes[0].limits = limits;
    for (size_t node = A; node <= S; node++)
        world_reload(world, node);
    world_run(world, 20);
}

/* Each user has its own part of the volume. Its requests have random sizes, in whole blocks. */
static void add_load(size_t node, size_t volume, size_t depth, uint64_t longest_bytes,
                     uint64_t read_percent)
{
    user_add(world, &(struct user_profile){.node = node,
                                           .volume = volume,
                                           .depth = depth,
                                           .start = world->user_count * 512 * KIB,
                                           .length = 512 * KIB,
                                           .longest_bytes = longest_bytes,
                                           .read_percent = read_percent,
                                           .is_aligned = true,
                                           .is_large = true});
}

static void measure(uint64_t duration_ms)
{
    for (size_t i = 0; i < world->user_count; i++)
        got[i] = user_work(world, i);
    world_run(world, duration_ms);
    expect_no_failure();
    for (size_t i = 0; i < world->user_count; i++) {
        got[i].requests = user_work(world, i).requests - got[i].requests;
        got[i].bytes = user_work(world, i).bytes - got[i].bytes;
    }
}

static void use_up_the_burst(void)
{
    users_set_pace(world, 2);
    world_run(world, 1500);
}

static uint64_t volume_number(const char *key)
{
    json_t *cluster = cluster_status_collect(&world->admin, NULL);
    const json_t *volume = status_json_find(cluster, "volumes", "v0");
    const json_t *list = json_object_get(volume, key);
    uint64_t number = json_is_array(list) ? json_array_size(list) : status_json_number(volume, key);

    cr_assert(status_json_is_healthy(cluster));
    json_decref(cluster);
    return number;
}

Test(limits, each_host_gets_max_iops_and_shares_them_equally_between_its_connections)
{
    boot_with((struct volume_limits){.iops = 100});
    add_load(A, 0, 32, BLOCK_BYTES, 50);
    add_load(A, 0, 2, BLOCK_BYTES, 50);
    add_load(B, 0, 8, BLOCK_BYTES, 50);
    add_load(S, 0, 8, BLOCK_BYTES, 50);
    add_load(S, 0, 8, BLOCK_BYTES, 50);
    use_up_the_burst();
    measure(4000);
    EXPECT_NEAR(got[0].requests, 200, 3);
    EXPECT_NEAR(got[1].requests, 200, 3);
    EXPECT_NEAR(got[2].requests, 400, 3);
    EXPECT_NEAR(got[3].requests, 200, 3);
    EXPECT_NEAR(got[4].requests, 200, 3);
    settle_and_audit();
}

Test(limits, a_rate_of_many_requests_for_each_tick_of_the_timers_is_shared_equally_too)
{
    boot_with((struct volume_limits){.iops = 4000});
    world->sim.is_steady = true; /* a delay would empty a user's queue, and cost it its turns */
    for (size_t i = 0; i < 3; i++)
        add_load(A, 0, 32, BLOCK_BYTES, 100);
    user_read_blocks(world, A, 0, 0, 384); /* so that no read waits for the store */
    users_set_pace(world, 1);
    world_run(world, 500);
    measure(600);
    for (size_t i = 0; i < 3; i++)
        EXPECT_NEAR(got[i].requests, 800, 3);
}

Test(limits, large_and_small_requests_get_equal_parts_of_max_bandwidth)
{
    boot_with((struct volume_limits){.bytes = MIB});
    add_load(A, 0, 4, 128 * KIB, 50);
    add_load(A, 0, 8, BLOCK_BYTES, 50);
    use_up_the_burst();
    measure(6000);
    EXPECT_NEAR(got[0].bytes, 3 * MIB, 5);
    EXPECT_NEAR(got[1].bytes, 3 * MIB, 5);
    settle_and_audit();
}

Test(limits, with_both_limits_the_tighter_one_holds_and_large_requests_get_their_turns)
{
    boot_with((struct volume_limits){.iops = 40, .bytes = 8 * MIB});
    add_load(A, 0, 4, 256 * KIB, 100);
    add_load(A, 0, 4, BLOCK_BYTES, 100);
    use_up_the_burst();
    measure(3000);
    EXPECT_NEAR(got[0].requests, 60, 5);
    EXPECT_NEAR(got[1].requests, 60, 5);
    reload_with((struct volume_limits){.iops = 1000, .bytes = MIB});
    use_up_the_burst();
    measure(4000);
    EXPECT_NEAR(got[0].bytes + got[1].bytes, 4 * MIB, 7);
}

Test(limits, a_long_pause_earns_a_burst_of_one_second_and_a_reload_earns_none)
{
    boot_with((struct volume_limits){.iops = 200});
    add_load(A, 0, 32, BLOCK_BYTES, 100);
    user_read_blocks(world, A, 0, 0, 128);
    world_run(world, 5000);
    users_set_pace(world, 1);
    measure(500);
    EXPECT_NEAR(got[0].requests, 300, 3);
    world_reload(world, A);
    measure(500);
    EXPECT_NEAR(got[0].requests, 100, 3);
}

Test(limits, a_reload_sets_lowers_raises_and_lifts_a_limit_under_load)
{
    static const unsigned rates[] = {200, 25, 300};

    boot_with((struct volume_limits){0});
    add_load(A, 0, 16, BLOCK_BYTES, 100);
    add_load(S, 0, 16, BLOCK_BYTES, 100);
    for (size_t i = 0; i < COUNT_OF(rates); i++) {
        reload_with((struct volume_limits){.iops = rates[i]});
        use_up_the_burst();
        measure(2000);
        EXPECT_NEAR(got[0].requests, 2 * rates[i], 4);
        EXPECT_NEAR(got[1].requests, 2 * rates[i], 4);
        cr_assert_eq(volume_number("max_iops"), rates[i]);
    }
    reload_with((struct volume_limits){0});
    measure(200);
    cr_assert(got[0].requests > 300 && got[1].requests > 300);
    cr_assert_eq(volume_number("max_iops"), 0);
}

Test(limits, a_request_may_wait_longer_than_io_timeout_and_the_volume_stays_healthy)
{
    for (size_t node = A; node <= S; node += S - A) {
        boot_with((struct volume_limits){.bytes = 512});
        user_add_one_read(world, node, 0, 0);
        measure(6000);
        cr_assert_eq(volume_number("waiting_requests"), 0);
        cr_assert_eq(volume_number("throttled_requests"), 1);
        EXPECT_NEAR(volume_number("throttled_us"), 6000000, 4);
        cr_assert_eq(user_work(world, 0).requests, 0);
        measure(1300);
        cr_assert_eq(got[0].bytes, BLOCK_BYTES);
        EXPECT_NEAR(volume_number("throttled_us"), 7000000, 2);
    }
}

Test(limits, a_waiting_request_pays_the_rest_at_the_new_rate)
{
    boot_with((struct volume_limits){.bytes = 1024});
    user_add_one_read(world, A, 0, 0);
    world_run(world, 1500);
    reload_with((struct volume_limits){.bytes = 1});
    measure(5000);
    cr_assert_eq(got[0].requests, 0);
    reload_with((struct volume_limits){.iops = 1});
    world_run(world, 100);
    cr_assert_eq(user_work(world, 0).requests, 1);
    expect_no_failure();
}

Test(limits, waiting_requests_hold_up_neither_another_host_nor_another_volume)
{
    boot_with((struct volume_limits){.bytes = 4 * KIB});
    for (size_t i = 0; i < 3; i++)
        add_load(A, 0, 32, 512 * KIB, 50);
    add_load(A, 1, 8, BLOCK_BYTES, 50);
    users_set_pace(world, 2);
    world_run(world, 200);
    measure(300);
    cr_assert_gt(got[3].requests, 200);
    users_set_pace(world, 0);
    user_add_one_read(world, B, 0, 1);
    measure(100);
    cr_assert_eq(user_work(world, 4).requests, 1);
    cr_assert_gt(users_wait_ms(world, A, 0), 400);
}

Test(limits, a_flush_is_free_and_zeroes_and_trims_count_as_requests_without_bytes)
{
    uint64_t since_us, acknowledged_count;

    boot_with((struct volume_limits){.iops = 2, .bytes = 4 * KIB});
    user_send_one(world, A, NBD_WRITE_ZEROES, 0, 512);
    user_send_one(world, A, NBD_TRIM, 512, 512);
    user_add(
        world,
        &(struct user_profile){
            .node = A, .depth = 1, .length = MIB, .longest_bytes = 4096, .flush_percent = 100});
    users_set_pace(world, 2);
    acknowledged_count = world->acknowledged_count;
    world_run(world, 200);
    users_set_pace(world, 0);
    cr_assert_gt(world->acknowledged_count, acknowledged_count + 20);
    cr_assert_eq(volume_number("throttled_requests"), 0);
    since_us = world->sim.now_us;
    for (int i = 0; i < 6; i++)
        user_send_one(world, A, i % 2 ? NBD_TRIM : NBD_WRITE_ZEROES, 0, 512);
    EXPECT_NEAR(world->sim.now_us - since_us, 2700000, 15);
    expect_no_failure();
}

Test(limits, a_daemon_that_stops_answers_all_requests_that_the_limit_has_held_up)
{
    for (size_t node = A; node <= S; node += S - A) {
        uint64_t acknowledged_count;

        boot_with((struct volume_limits){.bytes = 1});
        add_load(node, 0, 8, 32 * KIB, 30);
        users_set_pace(world, 2);
        world_run(world, 500);
        users_set_pace(world, 0);
        acknowledged_count = world->acknowledged_count;
        world_terminate(world, node);
        world_run(world, 3000);
        cr_assert_eq(world->acknowledged_count, acknowledged_count + 8);
        cr_assert(!world_is_up(world, node) && world->nodes[node].host->exit_code == 0);
        expect_no_failure();
    }
}

/* They could overwrite what the client writes on its next connection. */
Test(limits, the_waiting_writes_of_a_client_that_has_hung_up_are_dropped)
{
    boot_with((struct volume_limits){.bytes = 1});
    add_load(A, 0, 16, 32 * KIB, 0);
    users_set_pace(world, 2);
    world_run(world, 500);
    cr_assert_eq(volume_number("connections"), 1);
    users_leave(world, A);
    world_run(world, 300);
    cr_assert_eq(volume_number("connections"), 0);
    reload_with((struct volume_limits){0});
    world_run(world, 100);
    cr_assert_eq(volume_number("dirty_bytes"), 0);
    expect_no_failure();
}
