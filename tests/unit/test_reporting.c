#include "base/diag_printer.h"
#include "base/io/device_driver.h"
#include "base/io_stats.h"

#include <criterion/criterion.h>

Test(reporting, a_flood_of_lines_is_cut_off_and_counted_but_leaves_room_for_errors)
{
    struct printer printer;
    size_t length, line_count = 0;
    char *text;
    FILE *file = open_memstream(&text, &length);

    printer_init(&printer, file, "x");
    for (int i = 0; i < 5 * PRINTER_BURST_LINES; i++)
        printer_print(&printer, 1, DIAG_WARNING, "again");
    printer_print(&printer, 1, DIAG_ERROR, "worse");
    printer.least = DIAG_WARNING;
    printer_print(&printer, 1000, DIAG_INFO, "quiet");
    printer_print(&printer, 1000, DIAG_WARNING, "later");
    fclose(file);
    for (const char *at = text; *at; at++)
        line_count += *at == '\n';
    cr_assert_eq(line_count, PRINTER_BURST_LINES + 3);
    cr_assert_not_null(
        strstr(text, "x: warning: left 4000 lines out\nx: error: worse\nx: warning: later\n"));
    free(text);
}

Test(reporting, a_percentile_lies_in_the_bucket_of_that_request)
{
    struct io_stats stats = {0};

    for (int i = 0; i < 100; i++)
        io_stats_add(&stats, 1, i < 90 ? 150 : i < 99 ? 7000 : 100000000, false);
    cr_assert(io_stats_percentile_us(&stats, 50) > 100 &&
              io_stats_percentile_us(&stats, 90) <= 200);
    cr_assert(io_stats_percentile_us(&stats, 91) > 5000 &&
              io_stats_percentile_us(&stats, 99) <= 10000);
    cr_assert_eq(io_stats_percentile_us(&stats, 100), 30000000);
}

Test(reporting, a_label_keeps_its_format_and_no_other_is_taken_for_one)
{
    static const char label[] = "defer1\t1f\tffffffffffffffff\t2\thost a\tvol:0/x";
    static const char *const others[] = {"", "rbd-nbd", "defer1\t1\t2", "defer1\t1\t2\t3\ta",
                                         "defer1\t"};
    char written[DEVICE_LABEL_BYTES];
    struct device device;

    cr_assert(device_read_label(&device, label));
    cr_assert(device.cluster_id == 31 && device.volume_id == UINT64_MAX && device.loss_count == 2);
    device_write_label(&device, written);
    cr_assert_str_eq(written, label);
    for (size_t i = 0; i < COUNT_OF(others); i++)
        cr_assert_not(device_read_label(&device, others[i]), "%s", others[i]);
}
