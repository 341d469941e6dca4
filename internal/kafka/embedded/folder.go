package embedded

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// A folder is where the broker keeps everything. All under log/ is in kfake's format:
//
//	log/meta.json, topics.json         the format's version, and the topics
//	log/groups.log, pids.log           committed offsets, and producers' ids
//	log/seq_windows.json               each producer's last batches, after a clean stop
//	log/session_state.json             groups' members and open transactions, after a clean stop
//	log/partitions/TOPIC-N/BASE.dat    a segment, named for the offset at which it starts
//	log/partitions/TOPIC-N/BASE.idx    the leader epoch of each of its batches
//	log/partitions/TOPIC-N/snapshot.json
//	compacted                          its time is that of the last cleaning
//	arrivals.json                      where each partition ended at recent cleanings
//	ballast                            room that is given back when the disk is full
//	scratch/                           files that are not yet part of the log
//	damaged/                           bytes that were taken out of the log
type folder string

// formatVersion is the version of kfake's files that this package reads and writes.
const formatVersion = 1

func (f folder) path(names ...string) string {
	return filepath.Join(string(f), filepath.Join(names...))
}

func (f folder) log(names ...string) string { return f.path("log", filepath.Join(names...)) }

// A topic is an entry of topics.json.
type topic struct {
	Name       string            `json:"name"`
	ID         []byte            `json:"id"`
	Partitions int32             `json:"partitions"`
	Configs    map[string]string `json:"configs"`
}

func (f folder) topics() ([]topic, error) {
	var file struct {
		Topics []topic `json:"topics"`
	}
	err := readJSON(f.log("topics.json"), &file)
	return file.Topics, err
}

func (t topic) compacts() bool { return strings.Contains(t.Configs["cleanup.policy"], "compact") }

func (t topic) expires() bool {
	return !t.compacts() || strings.Contains(t.Configs["cleanup.policy"], "delete")
}

// number returns a setting of the topic. One that is not a number counts as -1, which keeps everything.
func (t topic) number(name string, otherwise int64) int64 {
	text, isSet := t.Configs[name]
	if !isSet {
		return otherwise
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return -1
	}
	return n
}

// cutoff returns the time, in Unix milliseconds, up to which a retention setting lets go of records.
func (t topic) cutoff(name string, otherwise time.Duration, now time.Time) (cutoff int64, limited bool) {
	retention := t.number(name, otherwise.Milliseconds())
	return now.UnixMilli() - retention, retention >= 0
}

// A partitionID names a partition.
type partitionID struct {
	topic  string
	number int32
}

func (id partitionID) String() string {
	return fmt.Sprintf("%s-%d", url.PathEscape(id.topic), id.number)
}

// readJSON reads a file into v, and leaves v alone if there is no such file.
func readJSON(path string, v any) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return ignoreMissing(err)
	}
	if err := json.Unmarshal(data, v); err != nil {
		return fmt.Errorf("read %s: %w", path, err)
	}
	return nil
}

// stage writes a file in scratch/, and syncs it. It leaves nothing behind if it fails.
func (f folder) stage(write func(io.Writer) error) (path string, _ error) {
	if err := os.MkdirAll(f.path("scratch"), 0o700); err != nil {
		return "", err
	}
	file, err := os.CreateTemp(f.path("scratch"), "")
	if err != nil {
		return "", err
	}
	err = writeBuffered(file, write)
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return "", errors.Join(err, os.Remove(file.Name()))
	}
	return file.Name(), nil
}

func writeBuffered(file io.Writer, write func(io.Writer) error) error {
	buffered := bufio.NewWriterSize(file, 64<<10)
	if err := write(buffered); err != nil {
		return err
	}
	return buffered.Flush()
}

// replace gives a file new contents, so that a failure or a crash leaves either the old or the new.
func (f folder) replace(path string, data []byte) error {
	staged, err := f.stage(func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
	if err != nil {
		return err
	}
	if err := os.Rename(staged, path); err != nil {
		return errors.Join(err, os.Remove(staged))
	}
	return syncPath(filepath.Dir(path))
}

// appendTo adds to a file what it reads from r, and syncs it. If that fails, the file is as it was.
func appendTo(path string, r io.Reader) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	before, err := file.Stat()
	if err != nil {
		return err
	}
	if _, err := io.Copy(file, r); err != nil {
		return errors.Join(err, file.Truncate(before.Size()))
	}
	return file.Sync()
}

// syncPath syncs a file or a folder.
func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
