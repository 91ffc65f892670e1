/*
 * The test fixture ("rig") that runs real Defer daemons in a scratch folder. Criterion runs each
 * test in its own process, which has one rig. Every call asserts that it succeeded.
 */
#pragma once

#include "ctl/common/cluster_status.h"
#include "ctl/drill/scratch_cluster.h"

#include <criterion/criterion.h>

#define RIG_SUITE(name) TestSuite(name, .init = rig_create, .fini = rig_destroy, .timeout = 240)

#ifdef __SANITIZE_ADDRESS__
#define RIG_IS_SANITIZED true
#else
#define RIG_IS_SANITIZED false
#endif

#define SMALL_NODE "cache = \"8M\"; log_size = \"16M\";"
#define SHORT_LEASE "lease = \"1s\"; "
/* Nothing is logged or destaged unless something asks for it. */
#define STAY_DIRTY SHORT_LEASE "log_interval = \"1h\"; "
/*
 * For tests that count messages. A short lease can expire on a busy machine, which causes extra
 * messages.
 */
#define STAY_QUIET "lease = \"1m\"; log_interval = \"1h\"; "
#define FILE_VOLUME(size) "{ name = \"vol\"; backing = \"vol.img\"; size = \"" size "\"; }"
#define NBDKIT_VOLUME "{ name = \"vol\"; backing = \"nbd+unix:///?socket=store.sock\"; }"

/* Waits for a condition, and fails after a minute. */
#define AWAIT(condition)                                                                           \
    do {                                                                                           \
        for (uint64_t since_ms = rig_now_ms(); !(condition);)                                      \
            rig_pause(since_ms, #condition);                                                       \
    } while (0)

/* Asserts that a libnbd call fails with that errno. */
#define EXPECT_ERROR(call, error)                                                                  \
    do {                                                                                           \
        cr_assert_eq(call, -1);                                                                    \
        cr_assert_eq(nbd_get_errno(), error, "%s", nbd_get_error());                               \
    } while (0)

static const char *const both_daemons[] = {"a", "s"};

void rig_create(void);
void rig_destroy(void);
struct scratch *rig_scratch(void);

uint64_t rig_now_ms(void);
void rig_pause(uint64_t since_ms, const char *condition);

/* Unless `is_met`, skips the test with a notice that it needs `what`. In CI, fails it instead. */
void rig_require(bool is_met, const char *what);

/* Daemons. */
void rig_configure_plan(const struct scratch_plan *plan);
void rig_configure(size_t client_count, const char *cluster, const char *node, const char *volumes);
void rig_reload(void); /* after defer.conf was edited */
void rig_start_all(void);
void rig_cluster(size_t client_count, const char *cluster, const char *node, const char *volumes);
void rig_kill(const char *nodes); /* one letter per node; kills them together */
int rig_terminate(const char *node);
pid_t rig_pid(const char *node);

/* Runs nbdkit on store.sock, in place of any earlier one. */
void rig_nbdkit(const char *arguments);

/* Links `disk` to a new loop device. The device is detached when the returned process ends. */
pid_t rig_link_loop_device(const char *options, const char *file);

/* These run a shell command in the scratch folder, with Defer's programs on its PATH. */
int rig_shell(const char *format, ...) PRINTF(1, 2); /* returns its exit code */
void rig_run(const char *format, ...) PRINTF(1, 2);  /* asserts that it exits with 0 */
pid_t rig_background(const char *format, ...) PRINTF(1, 2);
void rig_stop_background(pid_t pid);
int rig_await_background(pid_t pid);

/* The output of the last rig_shell() or rig_run(). */
const char *rig_output(void);
void rig_expect_output(const char *text);
bool rig_file_has(const char *name, const char *text);

/* Each of these queries the cluster's status anew. */
uint64_t rig_number(const char *node, const char *key);
bool rig_has_keeper(const char *node, const char *keeper);
bool rig_is_protected(const char *node);
bool rig_volume_is(const char *state);
bool rig_volume_has(const char *volume, const char *key, const char *text);

/* A field of /proc/PID/status, such as "VmHWM", in KiB. */
uint64_t rig_memory_kib(const char *node, const char *field);

uint64_t rig_descriptor_count(const char *node);

/*
 * Checks the node's peak RSS against the memory bound in docs/guarantees.md. Skips the check under
 * AddressSanitizer, which inflates the RSS.
 */
void rig_expect_bounded(const char *name);

/* NBD. The data is a pattern of the offset and `tag`; tag 0 stands for zeros. */
struct nbd_handle *rig_connect(const char *node);
struct nbd_handle *rig_connect_to(const char *node, const char *volume);
struct nbd_handle *rig_connect_with_psk(const char *node, const char *identity); /* psk/keys.psk */
void rig_disconnect(struct nbd_handle *handle); /* sends no NBD_CMD_DISC */
void rig_fill(uint8_t *bytes, uint64_t offset, size_t length, unsigned tag);
void rig_write(struct nbd_handle *handle, uint64_t offset, size_t length, unsigned tag);
void rig_expect(struct nbd_handle *handle, uint64_t offset, size_t length, unsigned tag);
bool rig_image_has(uint64_t offset, size_t length, unsigned tag); /* vol.img */

/* Starts an asynchronous write, and returns its cookie. The buffer lives until the test ends. */
int64_t rig_start_write(struct nbd_handle *handle, uint64_t offset, size_t length, unsigned tag);
/* Waits for an asynchronous command. Returns 0 or its errno. */
int rig_await_command(struct nbd_handle *handle, int64_t cookie);

/*
 * Disk caches. The file `expected` has what the volume "vol" must contain. The volume must be
 * larger than the client's `cache`, or RAM would hide what the disk cache has.
 */

#define TINY_NODE "cache = \"4M\"; log_size = \"16M\";"
/* A change map is retired if one save takes a whole lease, as it can on a busy machine. */
#define STAY_WARM "lease = \"20s\"; "
#define REGION_BYTES (64 * KIB) /* what the change map has one mark for */

/* Gives the client a disk cache, in place of any earlier one. `size` may be NULL. */
void rig_set_disk_cache(const char *client, const char *path, const char *size);
bool rig_disk_cache_is(const char *client, const char *state);

/* Fills `expected` with new random data. */
void rig_make_expected(uint64_t bytes);

/* Writes through the node and flushes, and makes the same change to `expected`. */
void rig_change(const char *node, uint64_t offset, size_t length, unsigned tag);

/* Reads the volume through the node, and compares it with `expected`. */
void rig_compare(const char *node);

/* Compares, runs `deferctl cache warm`, and compares until no block comes from another node. */
void rig_warm(const char *client);

/* Calls rig_warm(). Returns how much the disk cache lacked, as the bytes that it has admitted. */
uint64_t rig_refill(const char *client);

/* Calls rig_refill(), and checks that the disk cache lacked that many regions and no others. */
void rig_expect_warm_but_for(const char *client, uint64_t region_count);
