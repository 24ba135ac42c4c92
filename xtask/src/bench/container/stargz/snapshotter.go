// stargz-snapshotter's service with its default settings, as a proxy plugin of containerd.
// Debian packages the service's source, but not the daemon that upstream wraps around it.
//
// Usage: snapshotter ROOT SOCKET
package main

import (
	"context"
	"fmt"
	"net"
	"os"

	snapshots "github.com/containerd/containerd/api/services/snapshots/v1"
	"github.com/containerd/containerd/contrib/snapshotservice"
	stargz "github.com/containerd/stargz-snapshotter/service"
	"google.golang.org/grpc"
)

func serve(root, socket string) error {
	service, err := stargz.NewStargzSnapshotterService(context.Background(), root, &stargz.Config{})
	if err != nil {
		return err
	}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	rpc := grpc.NewServer()
	snapshots.RegisterSnapshotsServer(rpc, snapshotservice.FromSnapshotter(service))
	return rpc.Serve(listener)
}

func main() {
	fmt.Fprintln(os.Stderr, serve(os.Args[1], os.Args[2]))
	os.Exit(1)
}
