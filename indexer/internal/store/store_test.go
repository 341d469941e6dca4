package store

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// These tests run against the engine of the build, so that both pass the same suite.

func open(t *testing.T, dir string) Store {
	t.Helper()
	s, err := Open(Config{Dir: dir, Memory: 16 << 20, Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, s Store, keys ...string) {
	t.Helper()
	var b Batch
	for _, key := range keys {
		b.Put([]byte(key), []byte("="+key))
	}
	must(t, s.Write(&b))
}

func expect(t *testing.T, r Reader, prefix string, keys ...string) {
	t.Helper()
	var got []string
	must(t, r.Scan([]byte(prefix), func(key, value []byte) error {
		got = append(got, string(key))
		if direct, err := r.Get(key); err != nil || direct != string(value) || direct != "="+string(key) {
			t.Errorf("%q: Scan gives %q, Get gives %q, %v", key, value, direct, err)
		}
		return nil
	}))
	if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", keys) {
		t.Errorf("under %q: got %q, want %q", prefix, got, keys)
	}
}

func TestScanKeepsToItsPrefix(t *testing.T) {
	s := open(t, t.TempDir())
	defer s.Close()
	put(t, s, "b", "a\xff\xff", "a", "a\xff", "a\x00", "\xff\xffz")
	expect(t, s, "a", "a", "a\x00", "a\xff", "a\xff\xff")
	expect(t, s, "a\xff", "a\xff", "a\xff\xff")
	expect(t, s, "\xff\xff", "\xff\xffz")
	expect(t, s, "c")
	if value, err := s.Get([]byte("c")); value != "" || err != nil {
		t.Errorf("a missing key gives %q, %v", value, err)
	}
}

func TestABatchAppliesInOrderAndLasts(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir)
	put(t, s, "a1", "b1", "b2", "c1")
	snapshot := s.Snapshot()

	var b Batch
	b.Put([]byte("never"), []byte("written"))
	b.Reset()
	b.Delete([]byte("a1"))
	b.DeletePrefix([]byte("b"))
	b.Put([]byte("b3"), []byte("=b3"))
	must(t, s.Write(&b))
	must(t, s.Compact(t.Context()))
	expect(t, snapshot, "b", "b1", "b2")
	snapshot.Release()

	put(t, s, "d1")
	must(t, s.Close())
	s = open(t, dir)
	defer s.Close()
	expect(t, s, "", "b3", "c1", "d1")
}

func TestTheOtherEnginesStoreIsRefused(t *testing.T) {
	dir := t.TempDir()
	other := map[string]string{"rocksdb": "pebble", "pebble": "rocksdb"}[Engine]
	must(t, os.WriteFile(filepath.Join(dir, "engine"), []byte(other+"\n"), 0o600))
	_, err := Open(Config{Dir: dir})
	want := "use a build with " + other + ", or move " + dir + " aside"
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}
