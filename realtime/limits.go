package realtime

import (
	"log/slog"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// maxTopics is the limit on one connection's topics.
	maxTopics = 1000
	// maxPerViewer is the limit on one viewer's connections to one frontend.
	maxPerViewer = 100
	// joinTimeout is how long subscriptions may take to go live. It is longer than it takes to move the partitions of a
	// dispatcher that has died.
	joinTimeout = 25 * time.Second

	// reservedFiles are for Kafka, the store and ordinary requests, so that streams can't starve them.
	reservedFiles = 2500
	// minBacklog is the length of the kernel's queue of new connections that a wave of reconnects needs.
	minBacklog = 4096
)

// connectionLimit returns how many connections the process can hold, and warns of the kernel's limits that are low.
func connectionLimit(wanted int, log *slog.Logger) int {
	if backlog, known := listenBacklog(); known && backlog < minBacklog {
		log.Warn("a wave of reconnects will overflow the queue of new connections; "+
			"raise net.core.somaxconn to 4096 or more", "somaxconn", backlog)
	}
	var files syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)
	if err != nil || files.Cur >= uint64(wanted)+reservedFiles {
		return wanted
	}
	possible := max(int(files.Cur)-reservedFiles, int(files.Cur)/4)
	log.Warn("the limit on open files allows fewer streams than --max-connections; "+
		"raise it with ulimit -n or LimitNOFILE", "files", files.Cur, "streams", possible)
	return possible
}

// listenBacklog returns the most new connections that the kernel queues for a listener. Only Linux tells.
func listenBacklog() (backlog int, known bool) {
	text, err := os.ReadFile("/proc/sys/net/core/somaxconn")
	if err != nil {
		return 0, false
	}
	backlog, err = strconv.Atoi(strings.TrimSpace(string(text)))
	return backlog, err == nil
}
