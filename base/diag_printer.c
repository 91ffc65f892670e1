#include "base/diag_printer.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* systemd identifies the journal's stream in JOURNAL_STREAM, so that a process can detect a later
 * redirection. */
static bool is_journal(FILE *file)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    char own[48];

    if (!stream || fstat(fileno(file), &status) != 0)
        return false;
    snprintf(own, sizeof own, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    return strcmp(own, stream) == 0;
}

void printer_init(struct printer *printer, FILE *file, const char *label)
{
    *printer = (struct printer){.file = file, .is_journal = is_journal(file)};
    text_copy(printer->label, sizeof printer->label, label);
}

static void print(const struct printer *printer, enum diag_level level, const char *text)
{
    static const char *const priorities[] = {
        [DIAG_INFO] = "<6>", [DIAG_WARNING] = "<4>", [DIAG_ERROR] = "<3>"};
    static const char *const prefixes[] = {
        [DIAG_INFO] = "", [DIAG_WARNING] = "warning: ", [DIAG_ERROR] = "error: "};

    fprintf(printer->file, "%s%s: %s%s\n", printer->is_journal ? priorities[level] : "",
            printer->label, prefixes[level], text);
}

void printer_print(struct printer *printer, uint64_t now_ms, enum diag_level level,
                   const char *text)
{
    /* Errors have a larger burst, so that lower levels cannot crowd them out. */
    uint64_t burst = level == DIAG_ERROR ? 2 * PRINTER_BURST_LINES : PRINTER_BURST_LINES;
    char note[64];

    if (level < printer->least)
        return;
    if (printer->spent_until_ms >= now_ms + burst * PRINTER_LINE_MS) {
        printer->dropped_count++;
        return;
    }
    printer->spent_until_ms = max_u64(printer->spent_until_ms, now_ms) + PRINTER_LINE_MS;
    if (printer->dropped_count) {
        snprintf(note, sizeof note, "left %" PRIu64 " lines out", printer->dropped_count);
        print(printer, DIAG_WARNING, note);
        printer->dropped_count = 0;
    }
    print(printer, level, text);
}
