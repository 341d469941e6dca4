package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// A SmallDisk is a file system that a test can really fill.
//
// It is a tmpfs in a mount namespace that a sleeping process holds, and is reached through that process's root. So it
// needs Linux but no privileges, other processes can use it, and it vanishes with the test.
type SmallDisk struct {
	// Dir is the path of its root.
	Dir string
	t   testing.TB
}

// NewSmallDisk mounts an empty one of the given size.
func NewSmallDisk(t testing.TB, bytes int64) *SmallDisk {
	t.Helper()
	const script = `mount -t tmpfs -o size="$1" tmpfs "$2" && echo mounted && exec sleep infinity`
	dir := t.TempDir()
	holder, err := Start(exec.Command("unshare", "--user", "--map-root-user", "--mount",
		"sh", "-c", script, "sh", fmt.Sprint(bytes), dir))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(holder.Kill)
	err = holder.Await(func() error {
		if !strings.Contains(holder.Output(), "mounted\n") {
			return errors.New("the disk is not mounted")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return &SmallDisk{Dir: fmt.Sprintf("/proc/%d/root%s", holder.PID(), dir), t: t}
}

func (d *SmallDisk) filler() string { return filepath.Join(d.Dir, "filler") }

// Fill takes all the space that is left.
func (d *SmallDisk) Fill() {
	d.t.Helper()
	file, err := os.OpenFile(d.filler(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		d.t.Fatal(err)
	}
	defer file.Close()
	zeros := make([]byte, 1<<20)
	for err == nil {
		_, err = file.Write(zeros)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatal(err)
	}
}

// Free gives back what Fill took.
func (d *SmallDisk) Free() {
	d.t.Helper()
	if err := os.Remove(d.filler()); err != nil {
		d.t.Fatal(err)
	}
}
