# Installs what `vsn deploy` wrote; docs/deployment.md has the steps. Only the gateway needs a way
# to the internet.
- name: Set up the gateway
  hosts: gateways
  become: true
  vars:
    wheel: "{{ query('fileglob', vsn_build + '/vsn_controller-*.whl') | sort | last }}"
  tasks:
    - name: Install Mosquitto and Python's venv
      ansible.builtin.apt:
        name: [mosquitto, python3-venv, python3-setuptools, python3-packaging]
        update_cache: true
        cache_valid_time: 86400

    - name: Copy the broker's certificate, users and ACL
      ansible.builtin.copy:
        src: "{{ vsn_build }}/site/broker/{{ item }}"
        dest: /etc/mosquitto/vsn/
        owner: mosquitto
        group: mosquitto
        mode: "0600"
        directory_mode: "0700"
      loop: [server.crt, server.key, passwords, acl]
      diff: false
      notify: Restart Mosquitto

    - name: Copy the broker's configuration
      ansible.builtin.copy:
        src: "{{ vsn_build }}/site/broker/vsn.conf"
        dest: /etc/mosquitto/conf.d/vsn.conf
        mode: "0644"
      notify: Restart Mosquitto

    - name: Copy the controller's wheel
      ansible.builtin.copy:
        src: "{{ wheel }}"
        dest: /opt/vsn/wheels/
        mode: "0644"
        directory_mode: "0755"
      register: copied

    - name: Install the controller
      ansible.builtin.pip:
        name: /opt/vsn/wheels/{{ wheel | basename }}
        state: "{{ 'forcereinstall' if copied is changed else 'present' }}"
        virtualenv: /opt/vsn
        virtualenv_command: python3 -m venv
        umask: "0022"
      notify: Restart the controller

    # Before the site file that names them. A running controller notices new links by itself.
    - name: Copy the measured links, if the site has any
      ansible.builtin.copy:
        src: "{{ item }}"
        dest: /etc/vsn-controller/
        mode: "0644"
        directory_mode: "0755"
      loop: "{{ query('fileglob', vsn_build + '/site/controller/links.csv') }}"
      diff: false

    - name: Copy the controller's files
      ansible.builtin.copy:
        src: "{{ vsn_build }}/site/controller/{{ item.name }}"
        dest: /etc/vsn-controller/
        mode: "{{ item.mode }}"
        directory_mode: "0755"
      loop:
        - { name: controller.env, mode: "0600" }
        - { name: site.toml, mode: "0644" }
        - { name: ca.crt, mode: "0644" }
      diff: false
      notify: Restart the controller

    - name: Copy the controller's unit
      ansible.builtin.copy:
        src: "{{ playbook_dir }}/../systemd/vsn-controller.service"
        dest: /etc/systemd/system/
        mode: "0644"
      notify: Restart the controller

    - name: Apply the changes
      ansible.builtin.meta: flush_handlers

    - name: Run both, now and at each boot
      ansible.builtin.systemd:
        name: "{{ item }}"
        enabled: true
        state: started
      loop: [mosquitto, vsn-controller]

  handlers:
    - name: Restart Mosquitto
      ansible.builtin.systemd:
        name: mosquitto
        state: restarted

    - name: Restart the controller
      ansible.builtin.systemd:
        name: vsn-controller
        state: restarted
        daemon_reload: true

- name: Set up the nodes
  hosts: nodes
  become: true
  gather_facts: false
  tasks:
    - name: Copy the agent
      ansible.builtin.copy:
        src: "{{ vsn_build }}/vsn-agent"
        dest: /usr/local/bin/vsn-agent
        mode: "0755"
      notify: Restart the agent

    - name: Copy the node's configuration and password
      ansible.builtin.copy:
        src: "{{ vsn_build }}/site/nodes/{{ vsn_node | string | urlencode }}/"
        dest: /etc/vsn-agent/
        mode: "0600"
        directory_mode: "0700"
      diff: false
      notify: Restart the agent

    - name: Copy the agent's unit
      ansible.builtin.copy:
        src: "{{ playbook_dir }}/../systemd/vsn-agent.service"
        dest: /etc/systemd/system/
        mode: "0644"
      notify: Restart the agent

    - name: Copy the radio's udev rule
      ansible.builtin.copy:
        src: "{{ playbook_dir }}/../udev/70-vsn-radio.rules"
        dest: /etc/udev/rules.d/
        mode: "0644"
      notify: Apply the udev rule

    - name: Apply the changes
      ansible.builtin.meta: flush_handlers

    - name: Run the agent, now and at each boot
      ansible.builtin.systemd:
        name: vsn-agent
        enabled: true
        state: started

    - name: Check the board
      ansible.builtin.command: /usr/local/bin/vsn-agent check
      changed_when: false

  handlers:
    - name: Restart the agent
      ansible.builtin.systemd:
        name: vsn-agent
        state: restarted
        daemon_reload: true

    - name: Apply the udev rule
      ansible.builtin.shell: udevadm control --reload && udevadm trigger --subsystem-match=tty
