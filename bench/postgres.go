package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// postgres is PostgreSQL at its best: all in memory, never syncing, with numbers for keys and times.
type postgres struct {
	ctx     context.Context
	process *testbed.Process
	dir     string
	url     string
	conn    *pgx.Conn
}

var postgresSettings = []string{
	"shared_buffers=4GB", "work_mem=64MB", "maintenance_work_mem=1GB",
	"effective_cache_size=12GB", "random_page_cost=1",
	"fsync=off", "synchronous_commit=off", "full_page_writes=off",
	"wal_level=minimal", "max_wal_senders=0", "max_wal_size=16GB",
	"jit=off", "max_parallel_workers_per_gather=0", "plan_cache_mode=force_generic_plan", "autovacuum=off",
	"listen_addresses=127.0.0.1", "unix_socket_directories=",
}

const postgresSchema = `
	CREATE TABLE activities (
		id bigint PRIMARY KEY, time bigint NOT NULL, actor int NOT NULL,
		likes int NOT NULL, comments int NOT NULL, text text);
	CREATE INDEX ON activities (actor, time DESC) INCLUDE (id, likes, comments);
	CREATE TABLE follows (viewer int, actor int, PRIMARY KEY (viewer, actor))`

// afterLoad makes the indexes as small and as quick as they get, and reads everything into memory.
var afterLoad = []string{
	"REINDEX TABLE activities",
	"REINDEX TABLE follows",
	"VACUUM (FREEZE, ANALYZE)",
	"CHECKPOINT",
	"CREATE EXTENSION pg_prewarm",
	"SELECT pg_prewarm(oid) FROM pg_class WHERE relname LIKE 'activities%' OR relname LIKE 'follows%'",
}

// newestSQL prunes: only the 20 actors with the newest activities can be on the page, and only from the 20th of those
// times on.
const newestSQL = `
	WITH heads AS MATERIALIZED (
		SELECT f.actor, h.time FROM follows f,
			LATERAL (SELECT time FROM activities a WHERE a.actor = f.actor AND a.time < $2 ORDER BY time DESC LIMIT 1) h
		WHERE f.viewer = $1 ORDER BY h.time DESC LIMIT 20)
	SELECT a.id, a.actor, a.time, a.text FROM heads h,
		LATERAL (SELECT * FROM activities a
			WHERE a.actor = h.actor AND a.time < $2 AND a.time >= (SELECT min(time) FROM heads)
			ORDER BY time DESC LIMIT 20) a
	ORDER BY a.time DESC LIMIT 20`

// bestSQL scores from the covering index alone, and reads the table for the winners.
var bestSQL = fmt.Sprintf(`
	WITH best AS MATERIALIZED (
		SELECT c.id, 2 * exp(-ln(2::float8) / 86400000 * ($2::bigint - c.time)::float8)
			+ CASE WHEN c.likes = 0 THEN 0
				ELSE 0.6::float8 * ln((1 + c.likes)::float8) + 0.9::float8 * ln((1 + c.comments)::float8) END AS score
		FROM follows f,
			LATERAL (SELECT id, time, likes, comments FROM activities a
				WHERE a.actor = f.actor AND a.time < $2 AND a.time >= $2 - %d) c
		WHERE f.viewer = $1 ORDER BY score DESC LIMIT 20)
	SELECT a.id, a.actor, a.time, a.text FROM best JOIN activities a USING (id) ORDER BY best.score DESC`,
	window.Milliseconds())

// postgresOwner returns whom PostgreSQL runs as, since it won't run as root. Nil is the present user.
func postgresOwner() *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	account := must(user.Lookup("postgres"))
	uid := must(strconv.Atoi(account.Uid))
	gid := must(strconv.Atoi(account.Gid))
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
}

func (r *run) startPostgres() *postgres {
	p := &postgres{ctx: r.ctx, dir: r.folder()}
	versions := must(filepath.Glob("/usr/lib/postgresql/*/bin"))
	if len(versions) == 0 {
		check(errors.New("install PostgreSQL from Debian"))
	}
	programs := versions[len(versions)-1]
	owner := postgresOwner()
	if owner != nil {
		check(os.Chown(p.dir, int(owner.Uid), int(owner.Gid)))
	}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(programs, name), append(args, "-D", filepath.Join(p.dir, "data"))...)
		cmd.Dir = p.dir
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: owner}
		return cmd
	}
	initdb := command("initdb", "--auth=trust", "--username=bench", "--no-sync", "--locale=C")
	if out, err := initdb.CombinedOutput(); err != nil {
		check(fmt.Errorf("initdb: %w\n%s", err, out))
	}
	address := must(testbed.FreeAddress())
	_, port, _ := net.SplitHostPort(address)
	args := []string{"-p", port}
	for _, setting := range postgresSettings {
		args = append(args, "-c", setting)
	}
	p.process = must(testbed.Start(command("postgres", args...)))
	p.url = "postgres://bench@" + address + "/postgres?sslmode=disable"
	r.later(p.stop)
	check(p.process.Await(func() (err error) {
		p.conn, err = pgx.Connect(r.ctx, p.url)
		return err
	}))
	must(p.conn.Exec(r.ctx, postgresSchema))
	return p
}

func (p *postgres) stop() {
	p.process.Signal(syscall.SIGQUIT) // Its immediate shutdown.
	_ = p.process.Wait()
}

// load returns how long COPY took for the activities, from a file that the server reads itself.
func (p *postgres) load(n *network) time.Duration {
	copyFrom := func(name string, write func(*bufio.Writer)) time.Duration {
		file := must(os.Create(filepath.Join(p.dir, name)))
		defer os.Remove(file.Name())
		out := bufio.NewWriter(file)
		write(out)
		check(out.Flush())
		check(file.Close())
		start := time.Now()
		must(p.conn.Exec(p.ctx, fmt.Sprintf("COPY %s FROM '%s'", name, file.Name())))
		return time.Since(start)
	}
	copyFrom("follows", func(out *bufio.Writer) {
		for viewer, actor := range n.follows() {
			fmt.Fprintf(out, "%d\t%d\n", viewer, actor)
		}
	})
	took := copyFrom("activities", func(out *bufio.Writer) {
		for a := range n.all() {
			fmt.Fprintf(out, "%d\t%d\t%d\t%d\t%d\t%s\n", a.id, a.time.UnixMilli(), a.actor, a.likes, a.comments, a.text)
		}
	})
	for _, statement := range afterLoad {
		must(p.conn.Exec(p.ctx, statement))
	}
	return took
}

func (p *postgres) size() (bytes int64) {
	const query = "SELECT pg_total_relation_size('activities') + pg_total_relation_size('follows')"
	check(p.conn.QueryRow(p.ctx, query).Scan(&bytes))
	return bytes
}

// ids returns the answer to a query.
func (p *postgres) ids(q feedQuery, viewer int) []string {
	rows := must(p.conn.Query(p.ctx, q.sql, viewer, end.UnixMilli()))
	return must(pgx.CollectRows(rows, func(row pgx.CollectableRow) (string, error) {
		var id int64
		err := row.Scan(&id, nil, nil, nil)
		return strconv.FormatInt(id, 10), err
	}))
}

// client prepares a query once, as pgx does by itself, and takes its rows without decoding them.
func (p *postgres) client(q feedQuery) func() caller {
	return func() caller {
		conn := must(pgx.Connect(p.ctx, p.url))
		return func(n int) error {
			_, err := conn.Exec(p.ctx, q.sql, q.viewer(n), end.UnixMilli())
			return err
		}
	}
}
