// Command kindconfig reads a kind configuration from standard input with kind's own types, strictly.
package main

import (
	"fmt"
	"log"
	"os"

	"go.yaml.in/yaml/v3"
	"sigs.k8s.io/kind/pkg/apis/config/v1alpha4"
)

func main() {
	decoder := yaml.NewDecoder(os.Stdin)
	decoder.KnownFields(true)
	var cluster v1alpha4.Cluster
	if err := decoder.Decode(&cluster); err != nil {
		log.Fatal(err)
	}
	if cluster.Kind != "Cluster" || cluster.APIVersion != "kind.x-k8s.io/v1alpha4" {
		log.Fatal("not a v1alpha4 Cluster")
	}
	for _, node := range cluster.Nodes {
		if node.Role != v1alpha4.ControlPlaneRole && node.Role != v1alpha4.WorkerRole {
			log.Fatalf("unknown role %q", node.Role)
		}
	}
	fmt.Println(len(cluster.Nodes), "nodes")
}
