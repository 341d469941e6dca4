package realtime

import (
	"log/slog"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// reservedFiles are for Kafka, the store and ordinary requests, so that streams can't starve them.
const reservedFiles = 2500

// connectionLimit returns how many connections the process can hold, and warns of the kernel's limits that are low.
func connectionLimit(wanted int, log *slog.Logger) int {
	if text, err := os.ReadFile("/proc/sys/net/core/somaxconn"); err == nil {
		if backlog, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil && backlog < 4096 {
			log.Warn("a wave of reconnects will overflow the queue of new connections; raise net.core.somaxconn to 4096 or more", "somaxconn", backlog)
		}
	}
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil || files.Cur >= uint64(wanted)+reservedFiles {
		return wanted
	}
	possible := max(int(files.Cur)-reservedFiles, int(files.Cur)/4)
	log.Warn("the limit on open files allows fewer streams than --max-connections; raise it with ulimit -n or LimitNOFILE", "files", files.Cur, "streams", possible)
	return possible
}
