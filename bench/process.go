package main

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// readProc returns one of the files in which Linux describes a process.
func readProc(pid int, file string) string {
	return string(must(os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))))
}

// cpu returns the processor time that some processes have used.
func cpu(pids ...int) (used time.Duration) {
	const tick = 10 * time.Millisecond
	for _, pid := range pids {
		stat := readProc(pid, "stat")
		// The program's name may have spaces, so the fields are counted from the bracket that ends it.
		fields := strings.Fields(stat[strings.LastIndexByte(stat, ')'):])
		user := must(strconv.Atoi(fields[12]))
		system := must(strconv.Atoi(fields[13]))
		used += time.Duration(user+system) * tick
	}
	return used
}

// memory returns a line of a process's status in bytes: VmRSS is what is resident, and VmHWM the most that has been.
func memory(pid int, line string) int64 {
	_, rest, _ := strings.Cut(readProc(pid, "status"), line+":")
	return must(strconv.ParseInt(strings.Fields(rest)[0], 10, 64)) << 10
}

func childrenOf(pid int) (children []int) {
	for field := range strings.FieldsSeq(readProc(pid, fmt.Sprintf("task/%d/children", pid))) {
		children = append(children, must(strconv.Atoi(field)))
	}
	return children
}
