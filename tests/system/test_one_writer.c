/* `writers = "one"` with real processes, QEMU and the libvirt hook. */
#include "tests/system/rig.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define ONE_WRITER "{ name = \"vol\"; backing = \"vol.img\"; size = \"32M\"; writers = \"one\"; }"
#define ANY_WRITER "{ name = \"other $(x)\"; backing = \"other.img\"; size = \"1M\"; }"
#define VOLUME "deferctl -c defer.conf volume "

enum {
    SECTOR_BYTES = 512
};

RIG_SUITE(one_writer);

static void expect_refusal(const char *node)
{
    struct nbd_handle *handle = rig_connect(node);

    EXPECT_ERROR(nbd_pwrite(handle, "stale", 5, 0, 0), EPERM);
    EXPECT_ERROR(nbd_zero(handle, BLOCK_BYTES, 0, 0), EPERM);
    EXPECT_ERROR(nbd_trim(handle, BLOCK_BYTES, 0, 0), EPERM);
    rig_disconnect(handle);
}

Test(one_writer, a_frozen_host_cannot_write_when_it_wakes_or_after_restarts)
{
    struct nbd_handle *a, *b;
    int64_t queued;

    rig_configure(2, STAY_DIRTY, SMALL_NODE, ONE_WRITER);
    rig_run("sed -i 's/\"unix:s.sock\";/& metrics = \"%s:9901\";/' defer.conf",
            rig_scratch()->host);
    rig_start_all();
    a = rig_connect("a");
    b = rig_connect("b");
    rig_write(a, 0, BLOCK_BYTES, 1);
    scratch_signal(rig_scratch(), "a", SIGSTOP);
    queued = rig_start_write(a, 0, BLOCK_BYTES, 2);
    rig_write(b, 0, BLOCK_BYTES, 3);
    scratch_signal(rig_scratch(), "a", SIGCONT);
    cr_assert_eq(rig_await_command(a, queued), EPERM);
    expect_refusal("a");
    rig_expect(a, 0, BLOCK_BYTES, 3);
    cr_assert(rig_file_has("a.out", "refusing writes, because a is fenced"));
    AWAIT(rig_shell("deferctl -c defer.conf status") == 0);
    rig_expect_output("run `deferctl volume unfence vol a`");
    rig_run("curl -sf --noproxy '*' http://%s:9901/metrics", rig_scratch()->host);
    rig_expect_output("defer_volume_writer{volume=\"vol\",writer=\"b\"} 1\n");
    rig_expect_output("defer_volume_fenced_hosts{volume=\"vol\"} 1\n");

    rig_disconnect(a);
    rig_disconnect(b);
    rig_kill("s");
    cr_assert_geq(rig_terminate("a"), 0);
    rig_start_all();
    expect_refusal("a");
    cr_assert_eq(rig_shell(VOLUME "move vol a"), 1);
    rig_expect_output("a is fenced");
    rig_run(VOLUME "unfence vol a");
    a = rig_connect("a");
    rig_expect(a, 0, BLOCK_BYTES, 3);
    rig_write(a, 0, BLOCK_BYTES, 4);
    rig_disconnect(a);
}

Test(one_writer, a_second_host_can_only_read_and_wrong_commands_change_nothing)
{
    static const char *const misuses[] = {
        "move vol nobody",        "move nothing a",  "steal vol a", "unfence vol ''",
        "unfence --cancel vol a", "move -n a vol b", "move",        "move vol a b"};
    struct nbd_handle *a;

    rig_cluster(2, STAY_QUIET, SMALL_NODE, ONE_WRITER ", " ANY_WRITER);
    a = rig_connect("a");
    rig_write(a, 0, BLOCK_BYTES, 1);
    for (size_t i = 0; i < COUNT_OF(misuses); i++)
        cr_assert_eq(rig_shell(VOLUME "%s", misuses[i]), 2, "%s", misuses[i]);
    cr_assert_eq(rig_shell(VOLUME "unfence vol nobody"), 1);
    cr_assert_eq(rig_shell(VOLUME "move 'other $(x)' b"), 1);
    rig_expect_output("every host may write");
    expect_refusal("b");
    expect_refusal("s");
    rig_run("deferctl -c defer.conf status | grep -E '^vol +32 MiB +a +ok'");
    cr_assert(rig_volume_has("vol", "writer", "a"));
    rig_disconnect(a);
    rig_run("qemu-io -f raw -c 'write 4k 4k' 'nbd+unix:///vol?socket=b.sock'");
    cr_assert_eq(rig_shell("sed 's/\"one\"/\"two\"/' defer.conf >bad; deferctl -c bad check"), 2);
    rig_expect_output("`writers`");
}

/* Live migration. */

/* A boot sector that writes sector N full of the word N, for N = 1, 2 and so on. It reads each one
 * back. It then sends a byte to QEMU's debug port: '.', or 'E' for an error, after which it halts.
 */
static const uint8_t guest[] = {
    /* clang-format off */
    0x31, 0xc0, 0x8e, 0xd8, 0x8e, 0xc0, /*        xor ax, ax; mov ds, ax; mov es, ax */
    0xfc, 0xfb,                         /*        cld; sti */
    0xff, 0x06, 0x68, 0x7c,             /* next:  inc word [sector] */
    0xa1, 0x68, 0x7c,                   /*        mov ax, [sector] */
    0xbf, 0x00, 0x7e, 0xb9, 0x00, 0x01, /*        mov di, buffer; mov cx, 256 */
    0xf3, 0xab,                         /*        rep stosw */
    0xbe, 0x60, 0x7c, 0xb8, 0x00, 0x43, /*        mov si, packet; mov ax, 0x4300 */
    0xcd, 0x13, 0x72, 0x26,             /*        int 0x13: write; jc error */
    0xf7, 0x16, 0x00, 0x7e,             /*        not word [buffer] */
    0xb8, 0x00, 0x42,                   /*        mov ax, 0x4200 */
    0xcd, 0x13, 0x72, 0x1b,             /*        int 0x13: read; jc error */
    0xa1, 0x68, 0x7c,                   /*        mov ax, [sector] */
    0xbf, 0x00, 0x7e, 0xb9, 0x00, 0x01, /*        mov di, buffer; mov cx, 256 */
    0xf3, 0xaf, 0x75, 0x0e,             /*        repe scasw; jne error */
    0xb0, '.', 0xe6, 0xe9,              /*        mov al, '.'; out 0xe9, al */
    0xf6, 0x06, 0x68, 0x7c, 0x0f,       /*        test byte [sector], 15 */
    0x75, 0xc4,                         /*        jnz next */
    0xf4, 0xeb, 0xc1,                   /*        hlt, until the timer's tick; jmp next */
    0xb0, 'E', 0xe6, 0xe9,              /* error: mov al, 'E'; out 0xe9, al */
    0xf4, 0xeb, 0xfd,                   /* halt:  hlt; jmp halt */
    [0x60] = 16, 0, 1, 0, 0x00, 0x7e,   /* packet: one sector, at buffer; sector is at 0x68 */
    [510] = 0x55, 0xaa,
    /* clang-format on */
};

static char hook[PATH_MAX];

static uint64_t sectors_written(int run)
{
    char name[16];
    struct stat status;

    snprintf(name, sizeof name, "progress%d", run);
    cr_assert_not(rig_file_has(name, "E"), "the guest has had an I/O error or a wrong read");
    return stat(scratch_path(rig_scratch(), name).text, &status) == 0 ? (uint64_t)status.st_size
                                                                      : 0;
}

/* Each run is one QEMU process. It takes monitor commands from the FIFO monitorRUN.in. */
static pid_t start_qemu(int run, const char *node)
{
    rig_run("mkfifo monitor%d.in; touch monitor%d.out progress%d", run, run, run);
    return rig_background(
        "exec qemu-system-x86_64 -accel tcg -nodefaults -display none -m 16 -monitor "
        "pipe:monitor%d "
        "-debugcon file:progress%d -device ide-hd,drive=disk,werror=report -blockdev "
        "nbd,node-name=disk,server.type=unix,server.path=%s.sock,export=vol %s",
        run, run, node, run ? "-incoming unix:migration.sock" : "");
}

static void run_hook(const char *node, const char *operation)
{
    rig_run("printf '<domain><devices>' >guest.xml; for name in vol 'other $(x)'; do printf "
            "'<disk><source protocol=\"nbd\" name=\"%%s\"><host socket=\"%s.sock\"/></source>"
            "</disk>' \"$name\"; done >>guest.xml; echo '</devices></domain>' >>guest.xml",
            node);
    rig_run("DEFER_SOCKET=%s.sock DEFER_CLIENT='-c defer.conf -n %s' '%s' guest %s - <guest.xml "
            ">new.xml && test ! -s new.xml",
            node, node, hook, operation);
}

Test(one_writer, a_qemu_guest_migrates_live_and_back_with_the_libvirt_hook)
{
    static const char *const hosts[] = {"a", "b", "a"};
    uint16_t sector[SECTOR_BYTES / sizeof(uint16_t)];
    struct nbd_handle *handle;
    uint64_t total = 0;
    pid_t source;

    rig_require(realpath("packaging/libvirt-hook", hook), "the source; run it through `make test`");
    rig_require(rig_shell("command -v qemu-system-x86_64 && command -v xmllint") == 0,
                "qemu-system-x86 and libxml2-utils");
    rig_cluster(2, STAY_QUIET, SMALL_NODE, ONE_WRITER ", " ANY_WRITER);
    handle = rig_connect("s");
    cr_assert_eq(nbd_pwrite(handle, guest, sizeof guest, 0, 0), 0);
    rig_disconnect(handle);
    source = start_qemu(0, "a");
    AWAIT(sectors_written(0) > 40);

    run_hook("b", "migrate begin");
    cr_assert(rig_volume_has("vol", "moving_to", "b"));
    run_hook("b", "release end"); /* as if this migration had failed */
    expect_refusal("b");

    for (int run = 1; run < (int)COUNT_OF(hosts); run++) {
        pid_t target;

        run_hook(hosts[run], "migrate begin");
        target = start_qemu(run, hosts[run]);
        AWAIT(rig_shell("test -S migration.sock") == 0);
        rig_run("echo migrate unix:migration.sock >monitor%d.in", run - 1);
        AWAIT(sectors_written(run) > 40);
        cr_assert(rig_volume_has("vol", "writer", hosts[run]));
        expect_refusal(hosts[run - 1]);
        rig_run("rm -f migration.sock; echo quit >monitor%d.in", run - 1);
        cr_assert_eq(rig_await_background(source), 0);
        run_hook(hosts[run - 1], "release end");
        total += sectors_written(run - 1);
        source = target;
    }
    rig_run("echo quit >monitor2.in");
    cr_assert_eq(rig_await_background(source), 0);
    total += sectors_written(2);

    handle = rig_connect("b");
    for (uint64_t number = 1; number <= total; number++) {
        cr_assert_eq(nbd_pread(handle, sector, sizeof sector, number * SECTOR_BYTES, 0), 0);
        for (size_t i = 0; i < COUNT_OF(sector); i++) {
            if (le16toh(sector[i]) != number)
                cr_assert_fail("the guest's sector %u is wrong", (unsigned)number);
        }
    }
    rig_disconnect(handle);
}
